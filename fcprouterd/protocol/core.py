"""The parts of a router that touch every packet. The extension has the same names, compiled."""

from fcprouterd.protocol.forwarding.identifiers import Identifiers
from fcprouterd.protocol.forwarding.neighbour import Neighbour
from fcprouterd.protocol.forwarding.shortcuts import Shortcuts
from fcprouterd.protocol.link.links import Links
from fcprouterd.protocol.link.owner import Terms
from fcprouterd.protocol.link.station import Station

__all__ = ["Identifiers", "Links", "Neighbour", "Shortcuts", "Station", "Terms"]
