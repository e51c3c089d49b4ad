"""The protocol on a virtual clock, and the baselines it is compared with.

There are two simulators. `network` joins whole routers, with their keys, hellos and
acknowledgements, and suits small networks. `engine` suits hundreds of routers and millions of
packets: every forwarding decision is still the protocol's own, while links are modelled.

May import netmap, topology, protocol and service.
"""
