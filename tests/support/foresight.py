"""The least that a run can cost if its demand is known. It shares no code with the planner."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controller.planning.prices import Prices
from plant_sim.demand import Demand

STEP = 900


def least_cost(site, start, seconds, first, last):
    """For straight tanks, each its own zone, from the `first` levels to the `last`. Pumps may run any share
    of a quarter of an hour, and use a tank from its reserve to its very limit."""
    tanks, edges = list(site.tanks.values()), np.arange(0, seconds + 1, STEP)
    slots, truth, prices = len(edges) - 1, Demand(site), Prices(site)
    demand = np.array([truth.at(time + STEP / 2) for time in edges[:-1]])
    gains, costs, owners = [], [], []
    for number, link in enumerate(site.links.values()):
        for flow, watts in zip(link.stage_flows or [link.max_flow], link.stage_powers, strict=True):
            gains.append([flow * STEP * ((name == link.head) - (name == link.tail)) for name in site.tanks])
            costs.append(prices.mean(link.tariff, start + edges) * watts * STEP / 3.6e6)
            owners.append(np.arange(len(site.links)) == number)
    area = np.array([tank.curve[-1][1] / tank.curve[-1][0] for tank in tanks])
    each = sparse.eye_array(slots)
    rise = sparse.kron(each - sparse.eye_array(slots, k=-1), sparse.diags_array(area))
    known = -demand * STEP
    known[0] += first * area
    levels = [(t.min_level + t.reserve * (t.max_level - t.min_level), t.max_level) for t in tanks]
    shares = sparse.kron(each, np.transpose(owners).astype(float))
    result = linprog(
        np.append(np.transpose(costs), np.zeros(demand.size)),
        A_ub=sparse.hstack((shares, sparse.csr_array((shares.shape[0], demand.size)))),
        b_ub=np.ones(shares.shape[0]),
        A_eq=sparse.hstack((-sparse.kron(each, np.transpose(gains)), rise)),
        b_eq=known.ravel(),
        bounds=[(0, 1)] * shares.shape[1] + levels * (slots - 1) + list(zip(last, last, strict=True)),
    )
    assert result.success, result.message
    return result.fun
