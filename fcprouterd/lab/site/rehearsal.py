"""One daemon's start and stop inside this process, with nobody to talk to."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import tempfile
import threading
from pathlib import Path

from fcprouterd.ctl import client
from fcprouterd.daemon import main, serve  # noqa: F401  (`main` imports it late)
from fcprouterd.daemon.config import Config, read_config
from fcprouterd.daemon.daemon import Daemon
from fcprouterd.daemon.datapath.loop import Loop
from fcprouterd.daemon.inspect.requests import add_requests
from fcprouterd.daemon.mapstore import MapStore
from fcprouterd.netmap.encoding import preload_map
from fcprouterd.netmap.keys import generate_private
from fcprouterd.netmap.signed import sign_map
from fcprouterd.protocol.flood.edition import Edition
from fcprouterd.service.threads import in_thread

SECONDS = 60.0


def rehearse(config_file: Path, map_file: Path) -> None:
    """Call it in an empty network namespace."""
    config = read_config(config_file)
    main.main(["--check", "--config", str(config_file)])
    "localhost".encode("idna")  # a codec is imported at its first use
    signed = sign_map(preload_map(map_file.read_bytes()), generate_private())
    with tempfile.TemporaryDirectory(prefix="", dir=map_file.parent) as name:
        folder = Path(name)
        MapStore(folder).save(Edition(signed.statement, signed.body, signed.netmap))
        config = dataclasses.replace(config, state=folder, socket=folder / "s", metrics=None)
        with contextlib.closing(Loop()) as loop:
            try:
                loop.run_until_complete(asyncio.wait_for(_live(config), SECONDS))
            finally:
                for thread in set(threading.enumerate()) - {threading.current_thread()}:
                    thread.join(SECONDS)  # one might hold a lock across a fork


async def _live(config: Config) -> None:
    async with contextlib.AsyncExitStack() as stack:
        daemon = Daemon(config, stack, {})
        add_requests(daemon.control, daemon)
        await daemon.open()
        await daemon.start()
        for request in ("status", "links"):
            await in_thread(client.request, config.socket, request)
