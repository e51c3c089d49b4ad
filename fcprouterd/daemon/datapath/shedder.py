"""Makes the heaviest flows pay when more comes to the TUN than the router can take.

A full TUN drops blindly, so a flood would cost a ping as large a share as itself. So a queue that has stood
for a period is read to its end. The first times, all of that is forwarded, since a stall may have left it.
If it goes on, the heavy flows' excess is dropped. Reading costs too, so the kernel is then told to let in
only a share of those flows, which falls while the queue stands and rises while it does not.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable

from fcprouterd.daemon.datapath.backlog import Backlog
from fcprouterd.daemon.datapath.batches import read_frames
from fcprouterd.daemon.datapath.tun import QUEUE, Tun
from fcprouterd.daemon.kernel.shedding import MAX_FLOWS, Filter, flow_of
from fcprouterd.service import logs

EMPTIED_BYTES = 16 << 20
PATIENT_PERIODS = 2
LEAST_KEPT = 256  # frames of a standing queue
PERIODS_TO_READ = 4  # while the kernel sheds and nothing overflows
FALL, RISE = 0.9, 0.04  # of the share, in a period; it rises faster the longer the queue has been short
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
        self._standing = self._calm = 0  # periods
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
        self._standing, self._calm = (self._standing + 1, 0) if stands else (0, self._calm + 1)
        share, heavy, sheds = self._share, self._heavy, self._share < 1 and self._has_filter
        if not stands:
            share *= 1 + RISE * self._calm
        elif sheds and not dropped and self._standing % PERIODS_TO_READ:
            share *= FALL
        else:
            frames, most = self._drain(), min(max(LEAST_KEPT, served // 2), QUEUE // 2)
            if self._standing > PATIENT_PERIODS - bool(dropped) or share < 1:
                offered = served + len(frames) + dropped
                if len(frames) > most or not heavy:
                    frames, heavy = self._thin(frames, most)
                share *= (served + len(frames) + 1) / (offered + 1)
            self._forward(frames)
        self._tell_kernel(min(max(share, LEAST_SHARE), 1.0), heavy)
        return self._share < 1

    def _thin(self, frames: list[bytes], most: int) -> tuple[list[bytes], set[int]]:
        """Return the frames to keep, and the heavy flows."""
        flows = [flow_of(frame) for frame in frames]
        heavy = heavy_among(flows, self._heavy, self._share if self._has_filter else 1.0)
        light = [at for at, flow in enumerate(flows) if flow not in heavy][: 2 * most]
        rest = [at for at, flow in enumerate(flows) if flow in heavy][:most]
        self._count(len(frames) - len(light) - len(rest))
        return [frames[at] for at in sorted(light + rest)], heavy

    def _drain(self) -> list[bytes]:
        with contextlib.suppress(OSError):
            return read_frames(self._tun.fd, QUEUE, EMPTIED_BYTES)[0]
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
