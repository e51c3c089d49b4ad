"""Formats that are known and not read, so that a refusal can name them."""

from __future__ import annotations

import re

from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.yamltree import Fields, Node

READ = (
    "network files, GML, GraphML (yEd's too), Graphviz DOT, node-link JSON, SNDlib, Repetita, Rocketfuel,"
    " containerlab, edge lists, adjacency lists and adjacency matrices"
)
KATHARA = "a Kathará lab"
_OSPF = "an FRR or other OSPF database"
_ISIS = "an FRR or other IS-IS database"
_NETLAB = "a netlab topology (`netlab create -p clab` makes a containerlab file of it)"

BY_SUFFIX = {
    ".gns3": "a GNS3 project",
    ".gns3project": "a GNS3 project",
    ".pkt": "a Packet Tracer file",
    ".vsdx": "a Visio drawing",
    ".tgf": "a Trivial Graph Format file",
    ".sif": "a Cytoscape SIF file",
    ".g6": "a graph6 file",
    ".s6": "a sparse6 file",
    ".ned": "an OMNeT++ network",
    ".imn": "a CORE or IMUNES scenario",
    ".d2": "a D2 diagram",
    ".gpickle": "a Python pickle",
    ".pkl": "a Python pickle",
    ".npy": "a NumPy array",
    ".png": "a picture",
    ".pdf": "a PDF document",
}
BY_XML_ROOT = {
    "gexf": "a GEXF file",
    "mxfile": "a draw.io diagram",
    "mxGraphModel": "a draw.io diagram",
    "lab": "an EVE-NG lab",
    "topology": "an FNSS or VIRL topology",
    "scenario": "a CORE scenario",
    "rspec": "a GENI RSpec",
    "gxl": "a GXL file",
    "graph": "an XGMML file",
    "solution": "an SNDlib solution",
    "svg": "an SVG picture",
    "kml": "a KML map",
    "html": "a web page",
}
_BY_KEYS = [
    ({"project_id"}, "a GNS3 project"),
    ({"topology", "revision", "type"}, "a GNS3 project"),
    ({"routerId"}, _OSPF),
    ({"routerLinkStates"}, _OSPF),
    ({"areaScopedLinkStateDb"}, _OSPF),
    ({"areas"}, "an FRR database"),
    ({"vrfs"}, "an FRR database"),
    ({"ted"}, "an FRR traffic-engineering database"),
    ({"lab", "nodes"}, "a Cisco Modeling Labs topology"),
    ({"switches", "links"}, "a MiniEdit or P4 topology"),
    ({"features", "type"}, "a GeoJSON map"),
    ({"services"}, "a Docker Compose file"),
    ({"objects", "strict"}, "Graphviz's JSON"),
]
_BY_LINE = [
    (re.compile(rf"^[ \t]*(?:{start})", re.MULTILINE), name)
    for start, name in (
        (r"[\w-]{1,64}\[\w{1,32}\] ?=|LAB_[A-Z]+=", KATHARA),
        (r"OSPFv?3? Router with ID|OSPF database, Area", _OSPF),
        (r"IS-IS Level-\d [Ll]ink.[Ss]tate", _ISIS),
        (r"frr version \d|router (ospf6?|isis|bgp)\b|interface \S+\n +ip", "a router's configuration"),
        (r"(from|import) (ip)?mininet", "a Mininet script"),
        (r"\[switches\]|\[nodes\]", "a Mini-NDN topology"),
        (r"(?i:\*vertices) ", "a Pajek file"),
        (r"Topology: \( ?\d+ Nodes", "a BRITE topology"),
        (r"%%MatrixMarket", "a Matrix Market file"),
        (r"p (sp|edge|col|max|min) +\d+ +\d+", "a DIMACS graph"),
        (r"\A(1 [A-Za-z].*\n)(\d+ .*\n)+#\n\d+ \d+", "a Trivial Graph Format file"),
        (r"LEDA\.GRAPH", "a LEDA graph"),
        (r"nodedef> ?name", "a GDF file"),
        (r"(graph|flowchart) +(TD|TB|LR|RL|BT);? *$(?!\s*\{)", "a Mermaid diagram"),
        (r"@startuml|nwdiag *\{", "a PlantUML diagram"),
        (r"set ns \[new Simulator|\$ns duplex-link", "an ns-2 script"),
        (r"GRAPH \(#nodes", "a GT-ITM graph"),
        (r"(NAME|TYPE) ?: ?A?TSP", "a TSPLIB problem"),
        (r"router *\n(?s:.{0,60000})\nlink *$", "an ndnSIM topology"),
        (r"\?SNDlib native format; type: (solution|model)", "an SNDlib solution or model"),
        (r"DEMANDS \d+ *$", "Repetita's demands (name the .graph file beside them)"),
    )
]


def refusal(source: str, what: str, line: int | None = None) -> FileError:
    return FileError(source, line, f"this is {what}, which is not read; the formats that are read are {READ}")


def of_text(start: str) -> str | None:
    return next((name for pattern, name in _BY_LINE if pattern.search(start)), None)


def of_document(root: Node) -> str | None:
    """For YAML and JSON that are none of the formats that are read."""
    keys = set(root.values) if isinstance(root, Fields) else set()
    found = next((name for needed, name in _BY_KEYS if needed <= keys), None)
    own = {"module", "provider", "defaults", "defaults.device", "addressing", "groups"}
    if "nodes" in keys and not keys & {"lab", "project_id"} and (keys & own or not found):
        return _NETLAB
    return found
