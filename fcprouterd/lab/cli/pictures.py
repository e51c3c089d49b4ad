"""The `--plot FILE` option. A path that cannot be written is refused before the long run, not after it."""

from __future__ import annotations

import os
from pathlib import Path

import click

SUFFIXES = (".png", ".svg", ".pdf")


def writable(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is None:
        return None
    if not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise click.BadParameter(f"{path} cannot be written")
    return path


def _picture(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in SUFFIXES:
        raise click.BadParameter(f"the name must end in {', '.join(SUFFIXES)}")
    return writable(ctx, param, path)


FILE = click.Path(dir_okay=False, path_type=Path)
plot_option = click.option("--plot", type=FILE, callback=_picture, help="Draw the result as PNG, SVG or PDF.")
