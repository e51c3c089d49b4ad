"""A lab in the kernel: namespaces, wires and their faults.

keeper, warmup     the process that makes the namespaces and forks the daemons
site, rtnetlink    nodes and wires; `names` makes nodes resolve, and `enter` runs a command in one
links, tc, relay   cuts, blackholes, delay, loss and rate
"""
