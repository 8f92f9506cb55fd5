"""`limit_flows` beside HiGHS on the same LP, and on its own worst cases.

Times are CPU times: the best of several calls for each problem, then the mean over the problems. Building
the LP's matrix is not counted against HiGHS.
"""

from functools import partial

import numpy as np
from scipy.optimize import linprog

from benchmarks.table import best_time, duration, row
from controller import limit_flows
from tests.controller.law import oracles

PROBLEMS = 5
LARGEST = 10_000


def beside_highs(size):
    ours, theirs, error = [], [], 0.0
    for seed in range(PROBLEMS):
        problem = oracles.random_problem(np.random.default_rng(seed), size)
        error = max(error, np.abs(limit_flows(*problem) - oracles.by_lp(*problem)).max())
        ours.append(best_time(partial(limit_flows, *problem), 30))
        theirs.append(best_time(partial(linprog, **oracles.clearing_lp(*problem)[0]), 5))
    ratio = np.mean(theirs) / np.mean(ours)
    row(
        f"`limit_flows`, {size:,} tanks",
        duration(np.mean(ours)),
        f"HiGHS: {duration(np.mean(theirs))}",
        f"{ratio:.0f} times faster; flows differ by {error:.0e}",
        "at least 10 times faster, same answer",
        ratio >= 10 and error < 1e-7,
    )
    return np.mean(ours)


def worst_case(shape, usual):
    problems = [shape(np.random.default_rng(seed), LARGEST) for seed in range(PROBLEMS)]
    seconds = np.mean([best_time(partial(limit_flows, *problem), 10) for problem in problems])
    error = max(np.abs(limit_flows(*problem) - 0.5).max() for problem in problems)
    row(
        f"`limit_flows`, a {shape.__name__} of {LARGEST:,} empty tanks",
        duration(seconds),
        f"the random network: {duration(usual)}",
        f"{seconds / usual:.1f} times the time; off by {error:.0e}",
        "at most 10 times, still exact",
        seconds <= 10 * usual and error < 1e-9,
    )


def main():
    *_, usual = (beside_highs(size) for size in (100, 1000, LARGEST))
    worst_case(oracles.chain, usual)
    worst_case(oracles.ring, usual)


if __name__ == "__main__":
    main()
