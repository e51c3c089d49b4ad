"""Makes the heaviest flows pay when more comes to the TUN than the router can take.

A full TUN drops blindly, so a flood would cost a ping as large a share as itself. So a queue that has stood
for a period is read out. The first times, all of that is forwarded, since a stall may have left it.
If it goes on, the heavy flows' excess is dropped. Reading costs too, so the kernel is then told to let in
only a little more of those flows than the router takes.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable

from fcprouterd.daemon.datapath.backlog import Backlog
from fcprouterd.daemon.datapath.batches import read_frames
from fcprouterd.daemon.datapath.tun import Tun
from fcprouterd.daemon.kernel.shedding import MAX_FLOWS, Filter, flow_of
from fcprouterd.service import logs

EMPTIED_FRAMES = 4096  # at once; more would keep the hellos waiting
EMPTIED_BYTES = 16 << 20
PATIENT_PERIODS = 2
LEAST_KEPT = 256  # frames of a standing queue
HEADROOM = 1.3
LEAST_SHARE = 0.01

log = logs.Log("datapath")


def heavy_among(flows: list[int | None], known: set[int], share: float) -> set[int]:
    """The flows that offer at least half the mean. Only `share` of the known ones got into the queue."""
    counts = Counter(flow for flow in flows if flow is not None)
    total = sum(count / share if flow in known else count for flow, count in counts.items())
    least = max(2.0, total / max(len(counts.keys() | known), 1) / 2)
    found = [flow for flow, count in counts.most_common(MAX_FLOWS) if count >= least or flow in known]
    return set([*found, *known.difference(found)][:MAX_FLOWS])


class Shedder(Backlog):
    def __init__(
        self, tun: Tun, forward: Callable[[list[bytes]], None], count: Callable[[int], None]
    ) -> None:
        super().__init__(tun.drops, count)
        self._tun = tun
        self._forward = forward
        self._filter: Filter | None = None
        self._has_filter = True
        self._standing = 0  # periods
        self._share = 1.0  # of a heavy flow that the kernel lets in
        self._heavy: set[int] = set()
        self._shed = 0
        if tun.inherited:  # the last run may have been shedding
            with contextlib.suppress(OSError), contextlib.closing(Filter(tun.name)) as left:
                left.stop()

    def close(self) -> None:
        super().close()
        if self._filter:
            self._filter.close()

    def review(self, served: int, dropped: int, now: float) -> bool:
        stands = bool(served and not self.emptied) or dropped > 0
        self._standing = self._standing + 1 if stands else 0
        share, heavy, frames = self._share * HEADROOM, self._heavy, self._drain() if stands else []
        most = max(LEAST_KEPT, served // 2)
        if len(frames) > most and (self._standing > PATIENT_PERIODS - bool(dropped) or self._share < 1):
            flows = [flow_of(frame) for frame in frames]
            heavy = heavy_among(flows, heavy, self._share if self._has_filter else 1.0)
            light = [at for at, flow in enumerate(flows) if flow not in heavy][: 2 * most]
            rest = [at for at, flow in enumerate(flows) if flow in heavy][:most]
            kept = [frames[at] for at in sorted(light + rest)]
            share *= (served + len(kept)) / (served + len(frames) + dropped)
            self._count(len(frames) - len(kept))
            frames = kept
        self._forward(frames)
        self._tell_kernel(min(max(share, LEAST_SHARE), 1.0), heavy)
        return self._share < 1

    def _drain(self) -> list[bytes]:
        with contextlib.suppress(OSError):
            return read_frames(self._tun.fd, EMPTIED_FRAMES, EMPTIED_BYTES)[0]
        return []

    def _tell_kernel(self, share: float, heavy: set[int]) -> None:
        before, news = self._share, (share, heavy) != (self._share, self._heavy)
        self._share, self._heavy = share, heavy if share < 1 else set()
        if min(before, share) == 1 or not self._has_filter:
            return
        try:
            self._filter = self._filter or Filter(self._tun.name)
            if share == 1:
                self._filter.stop()
            elif news:
                self._filter.shed(heavy, share)
            shed, self._shed = self._shed, self._filter.drops()
            self._count((self._shed - shed) % (1 << 32))
        except OSError as error:
            self._has_filter = False
            cure = "load the kernel modules sch_ingress and cls_bpf, or a flood costs light flows too"
            log.warning("cannot_shed", error=error.strerror, cure=cure)
