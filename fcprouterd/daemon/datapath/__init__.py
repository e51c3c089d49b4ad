"""Packets between the kernel and the protocol: the TUN, the UDP sockets, and the loop that serves them."""
