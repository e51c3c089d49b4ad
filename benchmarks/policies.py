"""Policies in namespaces, at 1,000 packets a second: avoidance under failures, and 20% loss on one link."""

import argparse
import json
import statistics
import time
from pathlib import Path

from fcprouterd.lab import Lab
from fcprouterd.lab.traffic.stream import Stream
from tests.policed import AVOIDING, DUPLICATED, MONITORED, NETWORK, carrying, frame_sizes, watched
from tests.support import until

LOSS = 0.2


def avoidance(seconds):
    with (
        Lab(NETWORK) as lab,
        frame_sizes(lab, "near") as sizes,
        Stream(lab, "a", "z", size=700, port=AVOIDING) as policed,
        Stream(lab, "a", "z", size=500, rate=100),
    ):
        for fault in (lab.link_blackhole, lab.link_up, lab.link_down, lab.link_up):
            time.sleep(seconds / 4)
            fault("middle", "z")
    seen = {"seen_at_avoided": carrying(sizes, 700), "others_seen": carrying(sizes, 500)}
    return policed.result.to_json() | seen


def duplication(seconds, hold):
    with Lab(NETWORK, config={"hold": hold}) as lab:
        lab.link_set("near", "z", loss=LOSS)
        return Stream(lab, "a", "z", seconds=seconds, port=DUPLICATED).start().join().to_json()


def monitoring(seconds):
    """The link is lossy for half of the time, and then recovers."""
    with Lab(NETWORK) as lab, Stream(lab, "a", "z", port=MONITORED) as stream:
        stream.wait(2000)
        before, routes = watched(lab)
        bad = routes[0]["path"][-2:]
        began = time.monotonic()
        lab.link_set(*bad, loss=LOSS)
        until(lambda: watched(lab)[0] > before, "a move")
        moved_after = time.monotonic() - began
        time.sleep(seconds / 2)
        lab.link_set(*bad, loss=0)
        time.sleep(seconds / 2)
        moves = watched(lab)[0]
    return stream.result.to_json() | {"moved_after_s": round(moved_after, 3), "moves": moves}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seconds of each, once")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    seconds, runs = (2, 1) if options.quick else (8, 5)

    figures = {"avoiding": avoidance(seconds)}
    print(
        "avoiding, under cuts: {seen_at_avoided} of {sent} packets seen at the avoided router (target 0), "
        "beside {others_seen} others; {lost} lost".format(**figures["avoiding"])
    )
    for name, hold in (("duplicated", True), ("duplicated_without_holding", False)):
        figures[name] = duplication(seconds, hold)
        print(
            f"{name}:", "{lost} lost and {duplicated} repeated of {sent} (target 0)".format(**figures[name])
        )
    figures["monitored"] = results = [monitoring(seconds) for _ in range(runs)]
    times = [result["moved_after_s"] for result in results]
    print(
        f"monitored: moved after {statistics.median(times):.2f} s (median), {max(times):.2f} s (most) "
        f"(target 1 s); moves {[result['moves'] for result in results]} (target 1 each); "
        f"lost {[result['lost'] for result in results]}"
    )
    if options.json:
        options.json.write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main()
