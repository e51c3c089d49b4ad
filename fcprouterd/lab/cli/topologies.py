"""`fcplab import`, `topologies` and `graph`: commands about topologies that need no running lab."""

from __future__ import annotations

from pathlib import Path

import click
import msgspec

from fcprouterd import topology
from fcprouterd.ctl.output import json_option, print_json, print_records
from fcprouterd.lab.cli.terminal import clients_option
from fcprouterd.netmap.errors import FcpError, quote, to_stderr
from fcprouterd.netmap.netfile import dump_network, network_to_json
from fcprouterd.topology import hub, shapes


@click.command("import")
@click.argument("spec", metavar="TOPOLOGY")
@clients_option
@json_option
def import_(spec: str, clients_as_hosts: bool, as_json: bool) -> None:
    """Print a topology as a network file, without keys.

    TOPOLOGY is a topohub name, a shape such as ring:8, or a file: a network file, GML, GraphML, DOT,
    node-link JSON, SNDlib, Repetita, Rocketfuel, containerlab, an edge list, or an adjacency list or matrix.
    """
    network = topology.load(spec, clients_as_hosts=clients_as_hosts)
    if network.coordinators or any(router.key for router in network.routers.values()):
        to_stderr(f"{spec}: the keys of routers and coordinators are left out")
    network.coordinators = []
    for router in network.routers.values():
        router.key = None
    if as_json:
        print_json(network_to_json(network))
    else:
        click.echo(dump_network(network).encode(), nl=False)  # UTF-8 in any locale


@click.command()
@click.argument("word", default="")
@json_option
def topologies(word: str, as_json: bool) -> None:
    """List the topohub names, or those with WORD in them.

    Where no name has WORD, lists the topologies with a router of that name.
    """
    entries = hub.search(word)
    shaped = not word or word.lower() in ("shape", "shapes", *shapes.SHAPES)
    if not entries and not as_json and not shaped:
        guesses = hub.similar(word)
        hint = f"; did you mean {' or '.join(guesses)}?" if guesses else ""
        raise FcpError(f"no topology or router has {quote(word)} in its name{hint}")
    print_records(msgspec.to_builtins(entries), ("name", "routers", "links"), as_json)
    if shaped and not as_json:
        to_stderr(f"shapes of any size are built in: {shapes.EXAMPLES}")


@click.command()
@click.argument("spec", metavar="[TOPOLOGY]", required=False)
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Write to this file.")
@click.option(
    "--format", "form", type=click.Choice(["svg", "dot"]), help="Default: from the file's name, else svg."
)
@click.option("--costs", is_flag=True, help="Write each link's cost on it.")
@click.pass_obj
def graph(lab_name: str, spec: str | None, output: Path | None, form: str | None, costs: bool) -> None:
    """Draw a topology, or the running lab, as SVG or DOT."""
    from fcprouterd.lab.drawing.graph import to_dot, to_svg

    if form is None:
        form = {".svg": "svg", ".dot": "dot", ".gv": "dot"}.get(output.suffix.lower() if output else ".svg")
    if form is None:
        raise FcpError(f"{output}: name the file .svg or .dot, or give --format")
    if spec is None:
        from fcprouterd.lab.lab import Lab

        network = Lab.attach(lab_name).network
    else:
        network = topology.load(spec)
    drawing = (to_svg if form == "svg" else to_dot)(network, costs=costs).encode()
    if output:
        output.write_bytes(drawing)
    else:
        click.echo(drawing, nl=False)
