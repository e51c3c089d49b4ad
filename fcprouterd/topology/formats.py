"""Which reader a topology needs, told from its name and from how it starts."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

from fcprouterd.netmap.errors import FcpError, FileError
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import similar_file
from fcprouterd.topology import hub
from fcprouterd.topology.convert import to_network
from fcprouterd.topology.decoding import guess_note, text_of
from fcprouterd.topology.readers.containerlab import read_containerlab
from fcprouterd.topology.readers.edgelist import read_edge_list
from fcprouterd.topology.readers.gml import read_gml
from fcprouterd.topology.readers.graphml import read_graphml
from fcprouterd.topology.readers.rocketfuel import read_cch, read_intra
from fcprouterd.topology.sketch import Sketch

Reader = Callable[[str, str], Sketch | Network]


def _read_yaml(text: str, source: str) -> Sketch | Network:
    # Both have a `topology` key, but only a scenario has a `duration`.
    if all(re.search(rf'^"?{key}"?[ \t]*:', text, re.MULTILINE) for key in ("topology", "duration")):
        raise FileError(source, None, "this is a scenario, not a topology; play it with `fcplab run`")
    if re.search(r'^"?topology"?[ \t]*:', text, re.MULTILINE) or ".clab." in Path(source).name.lower():
        return read_containerlab(text, source)
    return parse_network(text, source)


_BY_SUFFIX: dict[str, Reader] = {
    ".yaml": _read_yaml,
    ".yml": _read_yaml,
    ".json": _read_yaml,
    ".gml": read_gml,
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".intra": read_intra,
    ".cch": read_cch,
    ".csv": read_edge_list,
    ".tsv": read_edge_list,
}
_BY_CONTENT: list[tuple[re.Pattern[str], Reader]] = [
    (re.compile(r"\A\s*<[?!A-Za-z]"), read_graphml),
    (re.compile(r"^[ \t]*graph\s{0,100}\[", re.MULTILINE), read_gml),
    (re.compile(r"\A\s*\{|^(name|routers|links|topology)[ \t]*:", re.MULTILINE), _read_yaml),
    (re.compile(r"^\d+[ \t]+@\S+[ \t].{0,40}->", re.MULTILINE), read_cch),
]


def to_stderr(note: str) -> None:
    print(f"note: {note}", file=sys.stderr)


def load(spec: str | os.PathLike[str], *, note: Callable[[str], None] = to_stderr) -> Network:
    """The network in a file of any known format, or under a topohub name. Raises FcpError.

    `note` is called once for each kind of thing that was dropped or guessed.
    """
    found = _read(os.fspath(spec))
    if isinstance(found, Network):
        return found
    network = to_network(found)
    for text in found.notes:
        note(f"{found.source}: {text}")
    return network


def _missing(spec: str) -> str:
    near = similar_file(spec)
    if Path(spec).suffix.lower() in _BY_SUFFIX:
        # `Abilene.gml` may mean the Zoo's, but `net.yml` does not mean topozoo/Uunet.
        stem = Path(spec).stem.casefold()
        guesses = (
            [near] if near else [name for name in hub.similar(spec) if Path(name).name.casefold() == stem]
        )
        return "no such file" + (f"; did you mean {' or '.join(guesses)}?" if guesses else "")
    guesses = [near] if near else hub.similar(spec)
    cure = f"did you mean {' or '.join(guesses)}?" if guesses else "`fcplab topologies` lists the names"
    return f"no such file, and no such topohub name; {cure}"


def _read(spec: str) -> Sketch | Network:
    path = Path(spec)
    if os.path.isfile(path / "weights.intra"):
        path /= "weights.intra"
    if not os.path.lexists(path):
        if name := hub.find(spec):
            return hub.read_hub(name)
        raise FcpError(f"{spec}: {_missing(spec)}")
    if os.path.isdir(path):
        raise FcpError(f"{spec}: this is a folder with no weights.intra; name a topology file")
    if path.name.endswith("latencies.intra"):
        raise FcpError(f"{spec}: this holds latencies; name the weights.intra beside it, and both are read")
    text, guess = text_of(path)
    reader = _BY_SUFFIX.get(path.suffix.lower())
    if reader is None:
        reader = next((reader for start, reader in _BY_CONTENT if start.search(text[:65536])), read_edge_list)
    if guess and reader in (_read_yaml, read_graphml):
        raise guess  # these two standards say what the encoding is
    found = reader(text, str(path))
    if guess and isinstance(found, Sketch):
        found.notes.insert(0, guess_note(guess))
    return found
