"""`fcplab compare`: the same topology, stream and faults on FCP and on real FRR.

systems, frr     the contenders, behind one interface; `census` counts FRR's messages
faults           what is broken, chosen from the topology
trials, plot     running and summing up, and the picture
stretch          what paths cost while a fault lasts; `crossings` sees which links packets take
"""
