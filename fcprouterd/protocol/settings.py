"""What one router may choose for itself. Routers with different settings work together."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Settings:
    hello_interval: float = 0.05
    hold: bool = True  # hold packets until they are acknowledged, and resend them
    hold_bytes: int | None = None  # for each link; None lets the buffer size itself
    switch_delay: float = 1.0  # from learning a map to using it: the thesis's T_lp
    rekey_after: float = 120.0
    check_sources: bool = True
    extra_sources: tuple[str, ...] = ()  # prefixes accepted at the TUN beyond the map's
    source_route_on_failure: bool = True
    labels: bool = True
    computation_budget: float | None = 200.0  # fresh route computations a second, for each neighbour
    backups: bool = True
    cache: bool = True
    shortcuts: bool = True
