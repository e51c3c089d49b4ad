"""A comparison as bars for packets lost and the longest gap, and as lines for stretch over time."""

from __future__ import annotations

from math import nan
from pathlib import Path

from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import StrMethodFormatter

from fcprouterd.lab.compare import faults, systems
from fcprouterd.lab.compare.trials import Json

_PALETTE = ("#0072B2", "#009E73", "#56B4E9", "#999999", "#E69F00", "#D55E00")
_COLOURS = dict(zip(systems.TITLES, _PALETTE, strict=True))
_ACROSS = 3  # panels of stretch
_PANELS = (("lost", "Packets lost"), ("longest_gap_ms", "Longest gap at the receiver, ms"))


def draw(report: Json, path: Path) -> None:
    rows = report["results"]
    names, kinds = (list(dict.fromkeys(row[key] for row in rows)) for key in ("system", "fault"))
    followed = [row for row in rows if row.get("stretch")]
    heights = [1.6 + len(kinds) * (0.17 * len(names) + 0.14)]
    if followed:
        heights.append(0.6 + 1.9 * -(-len({row["fault"] for row in followed}) // _ACROSS))
    figure = Figure((10, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    _draw_bars(parts[0], rows, names, kinds)
    if followed:
        _draw_stretch(parts[1], followed, names)
    handles = parts[0].axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4 if len(names) == 4 else 3, frameon=False)
    facts = [f"{report['network']}: {report['rate']:,g} packets/s from {report['from']} to {report['to']}"]
    facts += ["real latencies"] * report["delays"]
    facts += [f"median of {report['repeat']}"] * (report["repeat"] > 1)
    facts += [f"FRR {report['frr']} OSPF"] * bool(report["frr"])
    figure.suptitle(", ".join(facts), parse_math=False, fontsize=11)
    figure.savefig(path, dpi=130)


def _draw_stretch(figure: SubFigure, rows: list[Json], names: list[str]) -> None:
    kinds = list(dict.fromkeys(row["fault"] for row in rows))
    across = min(_ACROSS, len(kinds))
    worst = max(1.1, *(row["stretch"]["worst"] or 1 for row in rows))
    for place, kind in enumerate(kinds):
        axes = figure.add_subplot(-(-len(kinds) // across), across, place + 1)
        for row in (row for row in rows if row["fault"] == kind):
            series, step = row["stretch"]["series"], row["stretch"]["step_s"]
            # Most lines end up at 1, so each is thinner than the one that it covers.
            width = 1.2 + 1.5 * (len(names) - 1 - names.index(row["system"]))
            values = [nan if value is None else value for value in series]
            edges = [step * n for n in range(len(series) + 1)]
            axes.stairs(values, edges, baseline=None, color=_COLOURS[row["system"]], linewidth=width)
        axes.set_title(faults.TITLES[kind], loc="left", fontsize=10)
        axes.set_xlim(left=0)
        axes.set_ylim(1 - 0.1 * (worst - 1), worst + 0.1 * (worst - 1))
        axes.spines[["top", "right"]].set_visible(False)
    title = "Stretch: path cost over the best live path's. No line where nothing was delivered."
    figure.suptitle(title, x=0.01, ha="left", weight="bold")
    figure.supxlabel("Seconds from the fault to the packet's sending", fontsize=10)


def _draw_bars(figure: SubFigure, rows: list[Json], names: list[str], kinds: list[str]) -> None:
    thickness = 0.84 / len(names)
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), _PANELS, strict=True):
        for number, name in enumerate(names):
            own = [row for row in rows if row["system"] == name]
            places = [kinds.index(row["fault"]) + (number + 0.5) * thickness - 0.42 for row in own]
            values = [row[key] for row in own]
            bars = axes.barh(
                places, values, thickness * 0.9, color=_COLOURS[name], label=systems.TITLES[name]
            )
            labels = [f"{value:,.0f}" for value in values]
            if key == "lost":  # a median of nothing must not hide a trial that lost some
                labels = [
                    f"0 (at most {row['most_lost']})" if row["most_lost"] and not row["lost"] else label
                    for row, label in zip(own, labels, strict=True)
                ]
            style = {"color": _COLOURS[name], "weight": "bold"} if name == "fcp" else {}
            axes.bar_label(bars, labels, padding=3, fontsize=9, **style)
        axes.set_title(title, loc="left", weight="bold")
        axes.set_xlim(0, 1.12 * max(1, *(row[key] for row in rows)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_yticks(range(len(kinds)), [faults.TITLES[kind] for kind in kinds])
        axes.set_ylim(len(kinds) - 0.5, -0.5)
        axes.tick_params(left=False)
        axes.spines[["top", "right"]].set_visible(False)
