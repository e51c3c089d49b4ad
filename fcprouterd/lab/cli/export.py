"""`fcplab export`: a topology as a folder for Docker Compose or containerlab."""

from __future__ import annotations

import shlex
import shutil
import tempfile
from pathlib import Path

import click

from fcprouterd.netmap.errors import FcpError, to_stderr

FORMATS = ("compose", "containerlab")


@click.command()
@click.argument("spec", metavar="TOPOLOGY")
@click.option("--format", "form", type=click.Choice(FORMATS), default=FORMATS[0], show_default=True)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="A new or empty folder. Default: the network's name.",
)
@click.option("--image", default="fcprouterd", show_default=True, help="Built from deploy/Dockerfile.")
def export(spec: str, form: str, output: Path | None, image: str) -> None:
    """Write a topology as containers, for Docker Compose or containerlab.

    Each router and the coordinator get a folder with their configuration and a new key.
    """
    from fcprouterd import topology
    from fcprouterd.lab.containers import RESERVED, STATE_FOLDER, Deployment, to_yaml
    from fcprouterd.netmap.keys import encode_key

    network = topology.load(spec)
    deployment = Deployment(network, RESERVED.get(form, ()))
    if any(router.hosts for router in network.routers.values()):
        to_stderr(f"{spec}: customer hosts exist only under `fcplab up`, and are left out")
    for router, container in deployment.routers.items():
        if router != container:
            to_stderr(f"{spec}: the container of router {router} is {container}")
    if form == "compose":
        main, content, start = "compose.yaml", deployment.compose(image), "docker compose up -d"
    else:
        main, content = f"{deployment.name}.clab.yml", deployment.containerlab(image)
        start = "sudo containerlab deploy"
    files = {main: to_yaml(content)}
    for node in deployment.containers:
        own = node.files | {node.key_file: encode_key(node.private) + "\n"}
        files |= {f"nodes/{node.name}/{name}": text for name, text in own.items()}
    folder = output or Path(deployment.name)
    _write_folder(folder, files, STATE_FOLDER)
    click.echo(f"Wrote {len(deployment.containers)} containers. Start them with:")
    click.echo(f"  cd {shlex.quote(str(folder))} && {start}")


def _write_folder(folder: Path, files: dict[str, str], empty: str) -> None:
    """All of it or nothing."""
    try:
        if folder.exists() and any(folder.iterdir()):
            raise FcpError(f"{folder} is not empty, and keys are never overwritten; name another with -o")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=folder, prefix="."))
        try:
            (draft / empty).mkdir()
            for name, text in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).touch(0o600 if name.endswith(".key") else 0o644)
                (draft / name).write_text(text, encoding="utf-8")
            for entry in list(draft.iterdir()):
                entry.rename(folder / entry.name)
        finally:
            shutil.rmtree(draft)
    except OSError as error:
        raise FcpError(f"cannot write {folder}: {error.strerror}; name another with -o") from None
