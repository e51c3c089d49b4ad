"""The router on a Linux host: asyncio, TUN, UDP, TCP, netlink, the status socket and metrics.

`serve` reads the configuration and runs a `Daemon`, which joins the I/O-free router of `protocol`
to the packets of `datapath`, the maps of `flooding` and the kernel state of `kernel`. It also hands
that daemon to `inspect`; neither imports the other.
May import `service`, `protocol` and `netmap`; never scapy, networkx, rich or matplotlib.
"""
