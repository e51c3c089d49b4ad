"""A packet's way through one router.

`ingress` finds its egress and policy, `steering` is figure 2.1 of the thesis, and `egress` removes copies.
`switch` joins these, and `shortcuts` repeats what it did for the next packet of the same kind.

While a failure lasts, `notices` tells the ingress, whose `leases` send `scouts` and believe their answers.
`detours` keeps the packets that still find failures for themselves from walking far.
"""
