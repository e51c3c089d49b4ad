"""Policies, applied at the ingress (thesis chapter 3; Zhu, Gritter and Cheriton's feedback-based routing).

`maps.match` and `fragments` find a packet's policy, and `gateway` applies it. `disjoint` finds two routes,
`monitor` chooses between them by the `probes` that it sends. Later routers only keep a detour within
the policy's constraints, which is `steering`'s work.
"""
