"""Second opinions on `limit_flows`: the LP by HiGHS, and the paper's algorithm as printed."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def clearing_lp(tails, heads, flows, allowance):
    """The arguments for `linprog` of "maximise the sum of the factors", and each link's giver."""
    givers, takers = np.where(flows < 0, heads, tails), np.where(flows < 0, tails, heads)
    size, limited = len(allowance), np.isfinite(allowance)
    places = np.concatenate((givers, takers)), np.concatenate((givers, givers))
    net_outflow = sparse.csr_array((np.concatenate((abs(flows), -abs(flows))), places), (size, size))
    return {
        "c": -np.ones(size),
        "A_ub": net_outflow[limited],
        "b_ub": allowance[limited],
        "bounds": (0, 1),
    }, givers


def by_lp(tails, heads, flows, allowance):
    problem, givers = clearing_lp(tails, heads, flows, allowance)
    return flows * linprog(**problem).x[givers]


def by_sweeps(edges, flows, empty, sweeps):
    flows = list(flows)
    for _ in range(sweeps):
        for tank in empty:
            inflow = sum(flow for flow, (_, head) in zip(flows, edges, strict=True) if head == tank)
            outflow = sum(flow for flow, (tail, _) in zip(flows, edges, strict=True) if tail == tank)
            if outflow > inflow:
                scale = [inflow / outflow if tail == tank else 1 for tail, _ in edges]
                flows = [flow * factor for flow, factor in zip(flows, scale, strict=True)]
    return flows


def random_problem(rng, size, empty=0.3):
    """1.5 links a tank, with flows either way."""
    tails = rng.integers(size, size=round(1.5 * size))
    heads = (tails + rng.integers(1, size, len(tails))) % size
    return tails, heads, rng.uniform(-1, 1, len(tails)), np.where(rng.random(size) < empty, 0.0, np.inf)


def chain(rng, size):
    """A trickle into a chain of empty tanks, numbered at random. Every link can carry only the trickle."""
    order, shuffle = rng.permutation(size), rng.permutation(size - 1)
    flows, allowance = np.append(0.5, rng.uniform(1, 2, size - 2)), np.zeros(size)
    allowance[order[0]] = np.inf
    return order[:-1][shuffle], order[1:][shuffle], flows[shuffle], allowance


def ring(rng, size):
    """A closed ring of empty tanks, numbered at random. Every link can carry only the least flow, 0.5."""
    order, shuffle = rng.permutation(size), rng.permutation(size)
    flows = np.append(0.5, rng.uniform(1, 2, size - 1))
    return order[shuffle], np.roll(order, -1)[shuffle], flows[shuffle], np.zeros(size)
