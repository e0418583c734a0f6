"""From the results of bench_race.py: the time to reach each peer's accuracy, and the picture.

    python scripts/race_summary.py

Times compare only on one kind of machine, so each processor's folder of results gets its own table and picture.
"""

import math
import sys
from typing import NamedTuple

import matplotlib.pyplot as plt
import results
from bench_race import RACES
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

NAMES = {"sarcos": "SARCOS", "kin40k": "kin40k", "elevators": "elevators", "modis": "MODIS"}
COLOURS = {"torchgp": "C0", "GPyTorch": "C1", "scikit-learn": "C2", "GPBoost": "C3", "CatBoost": "C4"}
# torchgp's methods that meet a peer's. CatBoost is no GP, so it meets them all.
COUNTERPARTS = {
    **dict.fromkeys(["gpytorch", "gpytorch32", "scikit-learn"], ("exact",)),
    **dict.fromkeys(["sgpr", "svgp"], ("inducing",)),
    **dict.fromkeys(["vnngp", "gpboost", "gpboost-full", "gpboost-chained"], ("vecchia",)),
    "catboost": ("exact", "inducing", "vecchia"),
}
# Most of a training gains under a percent, so a second ratio times both sides to within it.
NEAR = 1.01


class Race(NamedTuple):
    """The runs on one data set, by method, as its results file holds them."""

    data: str
    runs: dict


def curves(race):
    """By method, its label and its points."""
    return {
        method: (label, [point | {"label": label} for point in row["curve"]])
        for method, run in race.runs.items()
        for label, row in run["rows"].items()
    }


def points_of(race, library, exact):
    found = curves(race).values()
    return [one for label, run in found if label.startswith(library) and ("exact" in label) == exact for one in run]


def first_time(points, error):
    return min((point["seconds"] for point in points if point["RMSE"] <= error), default=None)


def unstable(point, run):
    """Whether a training of GPyTorch's ended far worse than it had been."""
    earlier = [one for one in run if "loss" in one and one["size"] == point["size"]]
    return any(point["loss"] > one["loss"] + 0.1 or point["RMSE"] > 1.1 * one["RMSE"] for one in earlier)


def setting(point):
    size = point["size"]
    if point["label"].endswith("Vecchia"):
        return f"Vecchia, {size[1] if isinstance(size, list) else 2 * size} to predict"
    if point["label"].endswith("inducing points"):
        return f"{size:,} inducing points"
    return f"Exact, {size:,} rows" if size else "Exact, all rows"


def against(peer, ours):
    """Two ratios, in each of which both sides are treated alike: converged, or stopped as soon as they are near."""
    best = min((point for point in peer if point["converged"]), key=lambda point: point["RMSE"])
    error, seconds = best["RMSE"], best["seconds"]
    matches = [point for point in ours if point["converged"] and point["RMSE"] <= error]
    match, near = min(matches, key=lambda point: point["seconds"], default=None), first_time(ours, NEAR * error)
    scored_early = not all(point["converged"] for point in peer)
    return {
        "its RMSE": f"{results.spelt(error)}, unstable" if unstable(best, peer) else error,
        "its seconds": seconds,
        "torchgp's seconds": match and match["seconds"],
        "torchgp's fit": setting(match) if match else "",
        "times as fast": seconds / match["seconds"] if match else "",
        "both stopped early": (near and first_time(peer, NEAR * error) / near) if scored_early else "",
    }


def times_to_accuracy(race):
    """A machine's speed drifts from day to day, so a dagger marks the rows whose sides were timed on different ones."""
    found, rows = curves(race), {}
    for method, (label, points) in found.items():
        if method in COUNTERPARTS:
            ours = [one for counterpart in COUNTERPARTS[method] for one in found[counterpart][1]]
            apart = any(race.runs[one]["date"] != race.runs[method]["date"] for one in COUNTERPARTS[method])
            rows[f"{NAMES[race.data]}: {label}" + " †" * apart] = against(points, ours)
    return rows


def frontier(points):
    """The points that no quicker one beats."""
    kept, least = [], math.inf
    for point in sorted(points, key=lambda point: point["seconds"]):
        if point["RMSE"] < least:
            kept.append(point)
            least = point["RMSE"]
    return kept


def lines(race):
    """On MODIS only the model that both libraries have."""
    if race.data == "modis":
        found = {"torchgp": curves(race)["vecchia"][1], "GPBoost": points_of(race, "GPBoost", False)}
        return {(library, False): points for library, points in found.items()}
    found = {(library, exact): points_of(race, library, exact) for library in COLOURS for exact in (True, False)}
    return {key: points for key, points in found.items() if points}


def draw_line(panel, points, library, exact):
    """Fits that had not converged are hollow."""
    kept, colour = frontier(points), COLOURS[library]
    seconds, errors = ([point[key] for point in kept] for key in ("seconds", "RMSE"))
    faces = [colour if point["converged"] else "white" for point in kept]
    panel.scatter(seconds, errors, s=10, c=faces, edgecolors=colour, linewidths=0.8, zorder=3)
    return panel.loglog(seconds, errors, "-" if exact else "--", color=colour, lw=2 if library == "torchgp" else 1.2)[0]


def draw(races, path):
    figure, panels = plt.subplots(
        1, len(races), figsize=(max(9, 2.9 * len(races)), 3.6), layout="constrained", squeeze=False
    )
    legend, plain = {}, FuncFormatter(lambda value, _: f"{value:,g}")
    for race, panel in zip(races, panels[0], strict=True):
        for (library, exact), points in lines(race).items():
            label = library + ("" if library == "CatBoost" else ", exact posterior" if exact else ", approximate")
            legend[label] = draw_line(panel, points, library, exact)
        panel.set(title=NAMES[race.data] + " (°C)" * (race.data == "modis"), xlabel="seconds")
        panel.set_xlim(min(panel.get_xlim()[0], 1), max(panel.get_xlim()[1], 150))
        panel.spines[["top", "right"]].set_visible(False)
        low, high = panel.get_ylim()
        if high > 2 * low:
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.2, 1.5, 2, 3, 4, 6, 8)))
        else:
            panel.set_yscale("linear")
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter(plain)
            axis.set_minor_formatter(NullFormatter())
    panels[0, 0].set_ylabel("least test RMSE so far")
    legend["not converged"] = Line2D([], [], linestyle="", marker="o", markersize=4, color="0.3", fillstyle="none")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)


def shared_facts(race):
    """The runs must be of one machine, and torchgp's of one commit. Each peer needs its counterparts among them."""
    needed = {one for method in race.runs for one in COUNTERPARTS.get(method, ())}
    if missing := sorted(needed - set(race.runs)):
        sys.exit(f"On the same processor, also run bench_race.py {' '.join(f'{race.data}.{one}' for one in missing)}.")
    ours = [run for method, run in race.runs.items() if RACES[race.data][method][0].startswith("torchgp")]
    for fact, among in ("machine", race.runs.values()), ("commit", ours):
        if len(values := {run[fact] for run in among}) != 1:
            sys.exit(
                f"The race on {race.data} needs one {fact}, but has {sorted(values)}. Run those that differ again."
            )
    facts = {key: value for key, value in ours[0].items() if key != "rows"}
    return facts | {"command": f"scripts/bench_race.py {race.data}"}


def summarise(folder):
    found = [data for data in RACES if (folder / f"race.{data}.json").exists()]
    races = [Race(data, results.read(f"{folder.name}/race.{data}")["runs"]) for data in found]
    for race in races:
        record = shared_facts(race) | {"rows": times_to_accuracy(race), "runs": race.runs}
        results.save(f"{folder.name}/race.{race.data}", record)
    draw(races, results.ROOT / "docs" / "images" / f"race-{folder.name}.png")


if __name__ == "__main__":
    for folder in sorted({file.parent for file in results.FOLDER.glob("*/race.*.json")}):
        summarise(folder)
