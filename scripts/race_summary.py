"""From the curves of bench_race.py: the time to reach each peer's accuracy, and the picture.

python scripts/race_summary.py
"""

import math

import matplotlib.pyplot as plt
import results
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

NAMES = {"sarcos": "SARCOS", "kin40k": "kin40k", "elevators": "elevators", "modis": "MODIS"}
COLOURS = {"torchgp": "C0", "GPyTorch": "C1", "scikit-learn": "C2", "GPBoost": "C3", "CatBoost": "C4"}
# By a word of torchgp's label, the words of the peers' of its kind. CatBoost is no GP, so it meets every kind.
KINDS = {"exact": (), "inducing": ("SGPR", "SVGP"), "Vecchia": ("VNNGP", "GPBoost"), "": ()}
# Most of a training gains under a percent, so both sides are timed to within it.
NEAR = 1.01


def kind_of(label):
    return next(kind for kind, peers in KINDS.items() if any(word in label for word in (kind, *peers)))


def in_order(labels):
    """By kind, with torchgp first in each."""
    return sorted(labels, key=lambda label: (list(KINDS).index(kind_of(label)), not label.startswith("torchgp")))


def our_points(curves, kind):
    ours = [curve for label, curve in curves.items() if label.startswith("torchgp") and kind in label]
    return [point for curve in ours for point in curve]


def first_time(points, error):
    return min((point["seconds"] for point in points if point["RMSE"] <= error), default=None)


def figures(name, label, curves):
    """A method's least RMSE, its time to come near that, and for a peer, how many times sooner torchgp does."""
    error = min(point["RMSE"] for point in curves[label])
    seconds = first_time(curves[label], NEAR * error)
    cell = f"{results.spelt(error)} in {seconds:.{0 if seconds >= 10 else 1}f} s"
    if label.startswith("torchgp"):
        return {NAMES[name]: cell}
    ours = first_time(our_points(curves, kind_of(label)), NEAR * error)
    ratio = "never" if ours is None else f"{seconds / ours:.1f}×"
    if ours is None or ours > seconds:
        ratio = f"**{ratio}**"
    return {NAMES[name]: f"{cell}, {ratio}", "torchgp's seconds": ours}


def frontier(points):
    """The points that no quicker one beats."""
    kept = []
    least = math.inf
    for point in sorted(points, key=lambda point: point["seconds"]):
        if point["RMSE"] < least:
            kept.append(point)
            least = point["RMSE"]
    return kept


def lines(name):
    """A line for each library's exact posteriors, and one for the rest."""
    found = {}
    for label, row in results.read(f"race.{name}")["rows"].items():
        if "curve" in row:
            found.setdefault((label.split(",")[0], "exact" in label), []).extend(row["curve"])
    return found


def draw_line(panel, points, library, exact):
    """Fits that had not converged are hollow."""
    kept = frontier(points)
    colour = COLOURS[library]
    seconds, errors = ([point[key] for point in kept] for key in ("seconds", "RMSE"))
    faces = [colour if point["converged"] else "white" for point in kept]
    panel.scatter(seconds, errors, s=14, c=faces, edgecolors=colour, linewidths=0.8, zorder=3)
    return panel.loglog(seconds, errors, "-" if exact else "--", color=colour, lw=2 if library == "torchgp" else 1.2)[0]


def draw(path):
    figure, panels = plt.subplots(1, len(NAMES), figsize=(2.9 * len(NAMES), 3.6), layout="constrained")
    legend = {}
    plain = FuncFormatter(lambda value, _: f"{value:,g}")
    for (name, title), panel in zip(NAMES.items(), panels, strict=True):
        for (library, exact), points in lines(name).items():
            label = library + ("" if library == "CatBoost" else ", exact posterior" if exact else ", approximate")
            legend[label] = draw_line(panel, points, library, exact)
        panel.set(title=f"{title} (°C)" if name == "modis" else title, xlabel="seconds")
        panel.set_xlim(min(panel.get_xlim()[0], 1), max(panel.get_xlim()[1], 150))
        panel.spines[["top", "right"]].set_visible(False)
        low, high = panel.get_ylim()
        if high > 2 * low:
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 6, 8)))
        else:
            panel.set_yscale("linear")
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter(plain)
            axis.set_minor_formatter(NullFormatter())
    panels[0].set_ylabel("least test RMSE so far")
    legend["not converged"] = Line2D([], [], linestyle="", marker="o", markersize=4, color="0.3", fillstyle="none")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(results.ROOT / "docs" / "images" / "race.png")
