"""Draw the pictures in docs/images from the JSON that other benchmarks wrote.

updating.png  from --dense-set
scale.png     from --maros-meszaros, --growth or both
sequences.png from --sequences
physics.png   from --saddle-growth
"""

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, StrMethodFormatter

from .harness import finished, quotient

LABELS = {"updated": "updated", "seed_only": "seed only", "q50": "Bellavia et al., q = 50"}
SOLVERS = {"mumps": ("MUMPS", "dimgrey", "s--"), "auto": ("AutoPC", "tab:blue", "o-")}
MEASURES = {"seconds": "seconds", "added_mb": "added memory, MB"}


def draw_speed_ups(axes: Axes, content: dict[str, Any]) -> None:
    rows = content["tables"]["solves"]
    names = [name for name in LABELS if name in rows[0]["runs"]]
    places, width = np.arange(len(rows)), 0.8 / max(len(names), 1)
    for index, name in enumerate(names):
        gains = [quotient(row["runs"].get("exact"), row["runs"][name]) for row in rows]
        heights = [gain or 0.0 for _, gain in gains]
        bars = axes.bar(places - 0.4 + (index + 0.5) * width, heights, width, label=LABELS[name])
        texts = [f"{bound}{gain:.1f}" if gain else "failed" for bound, gain in gains]
        axes.bar_label(bars, texts, fontsize=7)
    published = [row["published"] for row in rows]
    axes.hlines(
        published, places - 0.4, places + 0.4, "k", label="Bellavia et al., on their machine"
    )
    axes.axhline(1, color="grey", linestyle=":")
    axes.set_xticks(places, [row["problem"] for row in rows], fontsize=8)
    axes.set(title="Updating against a fresh factorisation", ylabel="speed-up of the whole solve")
    axes.margins(y=0.2)


def draw_profile(axes: Axes, content: dict[str, Any]) -> None:
    rows = content["tables"]["solves"]
    times = {
        name: sorted(
            r["runs"][name]["seconds"] for r in rows if r["runs"][name]["verdict"] == "solved"
        )
        for name in rows[0]["runs"]
    }
    last = max((own[-1] for own in times.values() if own), default=1.0)
    for name, own in times.items():
        axes.step([*own, 2 * last], [*range(1, len(own) + 1), len(own)], where="post", label=name)
    title = f"Maros–Mészáros, tolerance {content['summary']['tolerance']:g}"
    axes.set(title=title, xscale="log", xlabel="seconds", ylabel=f"solved, of {len(rows)}")


def draw_growth(axes: Axes, content: dict[str, Any]) -> None:
    series: dict[str, list[dict[str, Any]]] = {}
    for row in content["tables"]["solves"]:
        if finished(row["run"]):
            series.setdefault(row["problem"], []).append(row["run"])
    for label, runs in series.items():
        sizes = [run["unknowns"] for run in runs]
        (line,) = axes.loglog(sizes, [run["seconds"] for run in runs], "o-", label=label)
        axes.loglog(sizes, [run["factor_seconds"] for run in runs], ":", color=line.get_color())
    axes.set(title="Whole time, and factoring (dotted)", xlabel="unknowns", ylabel="seconds")


def draw_sequence(axes: Axes, content: dict[str, Any], kind: str) -> None:
    rows = content["tables"]["solves"]
    row = next((row for row in rows if row["problem"] == kind), rows[0])
    for name, label in ("auto", "AutoPC"), ("lagged", "MUMPS, every fourth system"):
        solves = row["runs"].get(name, {}).get("solves", [])
        times = np.array([solve["seconds"] for solve in solves])
        rebuilt = np.flatnonzero([solve["rebuilt"] for solve in solves])
        (line,) = axes.plot(1 + np.arange(times.size), times, ".-", label=label)
        axes.plot(1 + rebuilt, times[rebuilt], "o", color=line.get_color(), fillstyle="none", ms=9)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.margins(y=0.25)
    title = f"{row['problem']} (rings mark rebuilds)"
    axes.set(title=title, xlabel="system", ylabel="seconds", ylim=(0, None))


def draw_beside_mumps(axes: Axes, rows: list[dict[str, Any]], measure: str) -> None:
    """One kind's sizes. A run that failed or was stopped has no point."""
    for name, (label, colour, style) in SOLVERS.items():
        runs = [run for row in rows if finished(run := row["runs"].get(name))]
        sizes, values = ([run[key] for run in runs] for key in ("unknowns", measure))
        axes.loglog(sizes, values, style, color=colour, label=label, ms=4)
    pairs = [[row["runs"].get(name) for name in SOLVERS] for row in rows]
    if pairs := [pair for pair in pairs if all(finished(run) and run[measure] for run in pair)]:
        size, (theirs, ours) = pairs[-1][0]["unknowns"], (run[measure] for run in pairs[-1])
        axes.plot(
            [size, size], [ours, theirs], "k", linewidth=0.6, zorder=1, label="MUMPS ÷ AutoPC"
        )
        middle = size, np.sqrt(theirs * ours)
        gain = f"{theirs / ours:.{int(theirs < 10 * ours)}f}×"
        axes.annotate(gain, middle, (4, -3), textcoords="offset points", fontsize=9)
    axes.margins(x=0.3, y=0.1)
    for axis, formatter in (
        (axes.xaxis, EngFormatter(sep="")),
        (axes.yaxis, StrMethodFormatter("{x:g}")),
    ):
        axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=formatter)
        axis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=8)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def physics_figure(content: dict[str, Any]) -> Figure:
    """A column for each kind, with time above memory."""
    kinds: dict[str, list[dict[str, Any]]] = {}
    for row in content["tables"]["solves"]:
        kinds.setdefault(row["title"], []).append(row)
    figure = Figure(figsize=(9, 5), layout="constrained")
    grid = figure.subplots(len(MEASURES), len(kinds), sharex="col", sharey="row", squeeze=False)
    for line, (measure, label) in zip(grid, MEASURES.items(), strict=True):
        line[0].set_ylabel(label)
        for axes, rows in zip(line, kinds.values(), strict=True):
            draw_beside_mumps(axes, rows, measure)
    for top, bottom, title in zip(grid[0], grid[-1], kinds, strict=True):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("unknowns")
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="upper center", ncols=3, frameon=False)
    figure.suptitle(" ")  # makes room for the legend
    return figure


def save(figure: Figure, hardware: str, path: Path) -> None:
    figure.supxlabel(hardware, fontsize=7, color="grey")
    figure.savefig(path, dpi=120)
    print(path)


PICTURES: dict[str, list[tuple[str, Callable[[Axes, dict[str, Any]], None]]]] = {
    "sequences.png": [
        ("sequences", partial(draw_sequence, kind=kind)) for kind in ("lava3d", "bending3d")
    ],
    "updating.png": [("dense_set", draw_speed_ups)],
    "scale.png": [("maros_meszaros", draw_profile), ("growth", draw_growth)],
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sources = {source for panels in PICTURES.values() for source, _ in panels}
    for source in sorted({*sources, "saddle_growth"}):
        parser.add_argument("--" + source.replace("_", "-"), type=Path, metavar="JSON")
    parser.add_argument("--output", type=Path, default=Path("docs/images"), metavar="FOLDER")
    given = vars(parser.parse_args())
    folder = given.pop("output")
    if not any(given.values()):
        parser.error("give at least one JSON file")
    try:
        contents = {name: json.loads(path.read_text()) for name, path in given.items() if path}
    except (OSError, ValueError) as error:
        parser.error(str(error))
    folder.mkdir(parents=True, exist_ok=True)
    for name, panels in PICTURES.items():
        if drawn := [panel for panel in panels if panel[0] in contents]:
            figure = Figure(figsize=(9, 3.8), layout="constrained")
            row = figure.subplots(1, len(drawn), squeeze=False)[0]
            for axes, (source, draw) in zip(row, drawn, strict=True):
                draw(axes, contents[source])
                axes.legend(fontsize=8, frameon=False)
                axes.spines[["top", "right"]].set_visible(False)
            save(figure, contents[drawn[0][0]]["hardware"], folder / name)
    if content := contents.get("saddle_growth"):
        save(physics_figure(content), content["hardware"], folder / "physics.png")
    return 0


if __name__ == "__main__":
    sys.exit(main())
