"""`fcplab web`."""

from __future__ import annotations

import asyncio
import secrets
import signal
from typing import TYPE_CHECKING

import click

from fcprouterd.ctl.output import note

if TYPE_CHECKING:
    from fcprouterd.lab.web.board import Board


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="On 127.0.0.1. Default: any free one.")
@click.pass_obj
def web(lab_name: str, port: int) -> None:
    """Show the running lab in a browser, and break it with clicks.

    Prints the address to open, and serves it until Ctrl-C. The address holds a token: whoever has it can
    cut links and crash routers.
    """
    from fcprouterd.lab.lab import Lab
    from fcprouterd.lab.web.board import Board

    board = Board(Lab.attach(lab_name))
    board.look()  # a lab that cannot be read is reported here, and the first page need not wait for a layout
    asyncio.run(_serve(board, port))


async def _serve(board: Board, port: int) -> None:
    from fcprouterd.lab.web.server import serving

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(board, port, secrets.token_urlsafe(24)) as address:
        click.echo(address)
        note("Open this address in a browser. Ctrl-C ends the view and leaves the lab running.")
        await stop.wait()
