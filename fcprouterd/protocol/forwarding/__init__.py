"""A packet's way through one router.

`ingress` finds its egress and policy, `steering` is figure 2.1 of the thesis, and `egress` removes copies.
`switch` joins these, and `shortcuts` repeats what it did for the next packet of the same kind.
"""
