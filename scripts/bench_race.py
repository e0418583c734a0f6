"""Test error against time, from arrays to means and variances, with the libraries in turns.

    python scripts/bench_race.py [--quick] [sarcos] [kin40k] [elevators] [modis]

A table takes up to half an hour. On the tables, all the GPs have Matern 5/2 with a lengthscale for each
column. race_torchgp.py, race_gpytorch.py and race_peers.py have the settings, and race_course.py the limits.
`--quick` takes each turn's first fit, on 2,000 rows, and records nothing.
"""

import functools
import itertools
import multiprocessing
import os
import sys
import warnings

import race_gpytorch
import race_peers
import race_summary
import race_torchgp
from harness import dataset, run_parts, show, standardised
from race_course import FIT_SECONDS, Data

QUICK = "--quick" in sys.argv
# A turn yields labelled points, from cheap to dear. Each of torchgp's is followed by the peers' of its kind.
TABLE_TURNS = (
    race_torchgp.exact,
    race_peers.scikit_learn,
    race_gpytorch.exact,
    race_torchgp.inducing,
    race_gpytorch.sgpr,
    race_gpytorch.svgp,
    race_torchgp.vecchia,
    race_gpytorch.vnngp,
    race_peers.gpboost,
    race_peers.catboost,
)
MAP_TURNS = race_torchgp.spatial, race_peers.gpboost_spatial, race_peers.gpboost_spatial_full_scale


def read(name):
    if name != "modis":
        return Data(*standardised(name, 2000 if QUICK else None))
    # GPBoost misreads strided arrays, and its trend is better conditioned around the origin.
    x, y, x_test, y_test = (part[:: 50 if QUICK else 1].copy() for part in dataset(name))
    return Data(x - x.mean(0), y, x_test - x.mean(0), y_test)


def _send_points(turn, data, pipe):
    warnings.simplefilter("ignore")
    for found in itertools.islice(turn(data), 1 if QUICK else None):
        pipe.send(found)
    pipe.send(None)


def take(turn, data):
    """Yields a turn's points from its own process. One that runs out of time or memory is recorded as such."""
    # Huge pages make torch's large tensors quicker to touch. torchgp asks for its own.
    os.environ["THP_MEM_ALLOC_ENABLE"] = str(int(turn.__module__ == race_gpytorch.__name__))
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_points, args=(turn, data, sender))
    process.start()
    sender.close()
    try:
        while receiver.poll(FIT_SECONDS):
            found = receiver.recv()
            if found is None:
                return
            yield found
        ending = f"a fit took over {FIT_SECONDS} s"
    except EOFError:
        process.join()
        ending = f"exit status {process.exitcode}"
    finally:
        process.kill()
    show(f"{turn.__module__}.{turn.__name__}", **{"ended early": ending})


def race(name):
    data = read(name)
    curves = {}
    for turn in MAP_TURNS if name == "modis" else TABLE_TURNS:
        for label, found in take(turn, data):
            print(label, found, flush=True)
            curves.setdefault(label, []).append(found)
    for label in race_summary.in_order(curves):
        show(label, **race_summary.figures(name, label, curves), curve=curves[label])


if __name__ == "__main__":
    parts = {name: functools.partial(race, name) for name in race_summary.NAMES}
    run_parts(parts, [word for word in sys.argv[1:] if word != "--quick"], record=not QUICK)
