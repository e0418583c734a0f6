"""From the results of bench_race.py: the time to reach each peer's accuracy, and the picture of error against time.

python scripts/race_summary.py
"""

import matplotlib.pyplot as plt
import results
from bench_race import RACES
from matplotlib.ticker import FuncFormatter

NAMES = {"sarcos": "SARCOS", "kin40k": "kin40k", "elevators": "elevators", "modis": "MODIS"}
COLOURS = {"torchgp": "C0", "GPyTorch": "C1", "scikit-learn": "C2", "CatBoost": "C4", "GPBoost": "C3"}
MARKERS = {"exact": "o", "inducing": "s", "sgpr": "s", "svgp": "D", "vecchia": "^", "vnngp": "^", "gpboost": "^"}
# The last percent of a curve is slow and noisy, so both sides are timed to within it.
NEAR = 1.01


def curves(name):
    """By method, its label and its points; only those that have been run."""
    methods = [method for method in RACES[name] if (results.FOLDER / f"race.{name}.{method}.json").exists()]
    rows = {method: next(iter(results.read(f"race.{name}.{method}")["rows"].items())) for method in methods}
    return {method: (label, figures["curve"]) for method, (label, figures) in rows.items()}


def first_time(points, error):
    return min((point["seconds"] for point in points if point["RMSE"] <= NEAR * error), default=None)


def summarise(name):
    found, rows = curves(name), {}
    ours = {label.removeprefix("torchgp, "): points for label, points in found.values() if label.startswith("torchgp")}
    for label, points in (one for one in found.values() if not one[0].startswith("torchgp")):
        best = min(point["RMSE"] for point in points)
        row = rows[f"{NAMES[name]}: {label}"] = {"its best RMSE": best, "its seconds": first_time(points, best)}
        row |= {f"torchgp, {kind}": first_time(own, best) for kind, own in ours.items()}
    return rows


def draw(names):
    figure, panels = plt.subplots(
        1, len(names), figsize=(3.6 * len(names) + 2.6, 3.4), layout="constrained", squeeze=False
    )
    lines = {}
    for name, panel in zip(names, panels[0], strict=True):
        for method, (label, points) in curves(name).items():
            style = {
                "color": COLOURS[label.split(",")[0]],
                "marker": "o" if "exact" in label else MARKERS.get(method, "x"),
            }
            seconds, errors = ([point[key] for point in points] for key in ("seconds", "RMSE"))
            (lines[label],) = panel.loglog(seconds, errors, "-" if "exact" in label else "--", markersize=4, **style)
        panel.set(title=NAMES[name], xlabel="seconds")
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        for setter in panel.yaxis.set_major_formatter, panel.yaxis.set_minor_formatter:
            setter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    panels[0, 0].set_ylabel("test RMSE")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(results.ROOT / "docs" / "images" / "race.png", dpi=110)


if __name__ == "__main__":
    names = [name for name in RACES if curves(name)]
    for name in names:
        source = results.read(f"race.{name}.{next(iter(curves(name)))}")
        results.write(f"race.{name}", f"scripts/bench_race.py {name}", source["commit"], summarise(name))
    draw(names)
