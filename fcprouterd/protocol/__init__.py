"""The router with no I/O and no clock. May import `netmap`.

`router.Router` is given frames from the TUN, datagrams from the wire, what the host knows of its links,
and the time. It hands back what to send and when to wake it. The daemon, the simulator and the
property tests all drive this one implementation.

`forwarding` is a packet's way through one router, and `link` carries it to the neighbour. `wire` has the
formats. `maps` says which maps are in use, `paths` and `policy` what follows from them, and `flood` is how
they get here.
"""
