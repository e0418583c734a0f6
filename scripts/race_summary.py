"""From the results of bench_race.py: the time to reach each peer's accuracy, equal fits side by side, and the picture.

python scripts/race_summary.py
"""

import math

import matplotlib.pyplot as plt
import results
from bench_race import GPYTORCH_ROWS, RACES, SCIKIT_LEARN_ROWS
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

NAMES = {"sarcos": "SARCOS", "kin40k": "kin40k", "elevators": "elevators", "modis": "MODIS"}
COLOURS = {"torchgp": "C0", "GPyTorch": "C1", "scikit-learn": "C2", "GPBoost": "C3", "CatBoost": "C4"}
EQUAL_FITS = [
    (f"{SCIKIT_LEARN_ROWS:,} rows", SCIKIT_LEARN_ROWS, "exact", "gpytorch", "gpytorch32", "scikit-learn"),
    (f"{GPYTORCH_ROWS:,} rows", GPYTORCH_ROWS, "exact", "gpytorch", "gpytorch32"),
    ("All rows", None, "exact"),
    ("500 inducing points", 500, "inducing"),
    ("500 inducing points", None, "sgpr", "svgp"),
    ("20 neighbours, and 40 to predict", [20, 40], "vecchia", "gpboost"),
    ("256 neighbours to predict", [30, 256], "vecchia"),
    ("256 neighbours", None, "vnngp"),
    ("1,000 trees of depth 6", [1000, 6], "catboost"),
]
# The last percent of a curve is slow to gain, so a second ratio times both sides to within it.
NEAR = 1.01


def curves(name):
    """By method, its label and its points; only those that have been run."""
    methods = [method for method in RACES[name] if (results.FOLDER / f"race.{name}.{method}.json").exists()]
    rows = {method: next(iter(results.read(f"race.{name}.{method}")["rows"].items())) for method in methods}
    return {method: (label, figures["curve"]) for method, (label, figures) in rows.items()}


def points_of(name, library, exact):
    found = curves(name).values()
    return [one for label, run in found if label.startswith(library) and ("exact" in label) == exact for one in run]


def first_time(points, error):
    return min((point["seconds"] for point in points if point["RMSE"] <= error), default=None)


def against(peer, ours):
    best = min((point for point in peer if point["converged"]), key=lambda point: point["RMSE"])
    error, seconds = best["RMSE"], best["seconds"]
    reached, near = first_time(ours, error), first_time(ours, NEAR * error)
    return {
        "its best RMSE": error,
        "its seconds": seconds,
        "torchgp's seconds": reached,
        "times as fast": seconds / reached if reached else "",
        "the same, both to within 1%": first_time(peer, NEAR * error) / near if near else "",
    }


def times_to_accuracy(name):
    """Exact is set against exact, and approximate against approximate. CatBoost meets either."""
    found, rows = curves(name), {}
    for label, points in found.values():
        if name == "modis" and label.startswith("GPBoost"):
            rows[f"MODIS: {label}"] = against(points, found["vecchia"][1])
        elif not label.startswith("torchgp"):
            kinds = (True, False) if label == "CatBoost" else ("exact" in label,)
            ours = [one for exact in kinds for one in points_of(name, "torchgp", exact)]
            rows[f"{NAMES[name]}: {label}"] = against(points, ours)
    return rows


def cell(point):
    return " / ".join(results.spelt(point[key]) for key in ("RMSE", "log density", "seconds"))


def by_neighbours(name):
    return {
        label: {f"{point['size']} neighbours": cell(point) for point in points if point["converged"]}
        for label, points in curves(name).values()
    }


def equal_fits(names):
    rows = {}
    for title, size, *methods in EQUAL_FITS:
        for name, method in ((name, method) for method in methods for name in names if method in curves(name)):
            label, points = curves(name)[method]
            for one in (point for point in points if point["converged"] and point["size"] == size):
                rows.setdefault(f"{title}: {label}", {})[NAMES[name]] = cell(one)
    return rows


def frontier(points):
    """The points that no quicker one beats."""
    kept, least = [], math.inf
    for point in sorted(points, key=lambda point: point["seconds"]):
        if point["RMSE"] < least:
            kept.append((point["seconds"], least := point["RMSE"]))
    return kept


def lines(name):
    """On MODIS only the model that both libraries have."""
    if name == "modis":
        found = {"torchgp": curves(name)["vecchia"][1], "GPBoost": points_of(name, "GPBoost", False)}
        return {(library, False): points for library, points in found.items()}
    found = {(library, exact): points_of(name, library, exact) for library in COLOURS for exact in (True, False)}
    return {key: points for key, points in found.items() if points}


def draw(names):
    figure, panels = plt.subplots(
        1, len(names), figsize=(max(9, 2.9 * len(names)), 3.6), layout="constrained", squeeze=False
    )
    legend, plain = {}, FuncFormatter(lambda value, _: f"{value:,g}")
    for name, panel in zip(names, panels[0], strict=True):
        for (library, exact), points in lines(name).items():
            label = library + ("" if library == "CatBoost" else ", exact posterior" if exact else ", approximate")
            style = {"color": COLOURS[library], "markersize": 3, "linewidth": 2 if library == "torchgp" else 1.2}
            (legend[label],) = panel.loglog(*zip(*frontier(points), strict=True), "o-" if exact else "s--", **style)
        panel.set(title=NAMES[name], xlabel="seconds")
        panel.spines[["top", "right"]].set_visible(False)
        low, high = panel.get_ylim()
        if high > 2 * low:
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        else:
            panel.set_yscale("linear")
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter(plain)
            axis.set_minor_formatter(NullFormatter())
    panels[0, 0].set_ylabel("least test RMSE so far")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(results.ROOT / "docs" / "images" / "race.png", dpi=100)


def record(name, command, source, rows):
    results.write(f"race.{name}", f"scripts/bench_race.py {command}", results.read(source)["commit"], rows)


if __name__ == "__main__":
    names = [name for name in RACES if curves(name)]
    for name in names:
        record(name, name, f"race.{name}.vecchia", times_to_accuracy(name))
    tables = [name for name in names if name != "modis"]
    record("equal", " ".join(tables), f"race.{tables[0]}.vecchia", equal_fits(tables))
    if "modis" in names:
        record("neighbours", "modis", "race.modis.vecchia", by_neighbours("modis"))
    draw(names)
