"""`load`: a topology from a file, a built-in shape or a topohub name."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from fcprouterd.netmap.errors import FcpError, to_stderr
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import similar_file
from fcprouterd.topology import foreign, hub, shapes
from fcprouterd.topology.convert import to_network
from fcprouterd.topology.decoding import guess_note, text_of
from fcprouterd.topology.detection import BY_SUFFIX, read_xml, read_yaml, reader_for
from fcprouterd.topology.sketch import Sketch


def load(
    spec: str | os.PathLike[str], *, note: Callable[[str], None] = to_stderr, clients_as_hosts: bool = False
) -> Network:
    """The network in a file of any known format, of a shape, or under a topohub name. Raises FcpError.

    `note` is called once for each kind of thing that was dropped or guessed. `clients_as_hosts` makes
    customer hosts, and not routers, of the clients in a containerlab file.
    """
    found = _read(os.fspath(spec))
    if isinstance(found, Network):
        return found
    network = to_network(found, clients_as_hosts=clients_as_hosts)
    for text in found.notes:
        note(f"{found.source}: {text}")
    return network


def _missing(spec: str) -> str:
    near = similar_file(spec)
    if Path(spec).suffix.lower() in BY_SUFFIX:
        # `Abilene.gml` may mean the Zoo's, but `net.yml` does not mean topozoo/Uunet.
        stem = Path(spec).stem.casefold()
        guesses = (
            [near] if near else [name for name in hub.similar(spec) if Path(name).name.casefold() == stem]
        )
        return "no such file" + (f"; did you mean {' or '.join(guesses)}?" if guesses else "")
    if not near and (hint := shapes.hint(spec)):
        return hint
    guesses = [near] if near else hub.similar(spec)
    cure = f"did you mean {' or '.join(guesses)}?" if guesses else "`fcplab topologies` lists the names"
    return f"no such file, and no such topohub name; {cure}"


def _read(spec: str) -> Sketch | Network:
    path = Path(spec)
    if os.path.isfile(path / "weights.intra"):
        path /= "weights.intra"
    if not os.path.isfile(path) and (shape := shapes.build(spec)):
        return shape
    if not os.path.lexists(path):
        if name := hub.find(spec):
            return hub.read_hub(name)
        raise FcpError(f"{spec}: {_missing(spec)}")
    if os.path.isfile(path / "lab.conf"):
        raise foreign.refusal(spec, foreign.KATHARA)
    if os.path.isdir(path):
        raise FcpError(f"{spec}: this is a folder with no weights.intra; name a topology file")
    if path.name.endswith("latencies.intra"):
        raise FcpError(f"{spec}: this holds latencies; name the weights.intra beside it, and both are read")
    if known := foreign.BY_SUFFIX.get(path.suffix.lower()):
        raise foreign.refusal(spec, known)
    text, guess = text_of(path)
    reader = reader_for(path, text)
    if guess and reader in (read_yaml, read_xml):
        raise guess  # these two standards say what the encoding is
    found = reader(text, str(path))
    if guess and isinstance(found, Sketch):
        found.notes.insert(0, guess_note(guess))
    return found
