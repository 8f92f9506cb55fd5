"""How near automatic tuning comes to the fastest possible balancing, and how still it rests.

All networks of one period are pieces of one site, which the law tunes and steps piece by piece.
docs/control.md describes the networks and keeps the figures.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from benchmarks.table import row
from controller import Controller
from controller.law.capacity import bottlenecks
from controller.law.circulation import Loops
from controller.law.network import Network
from controller.law.valves import Valves
from tests.controller.law.apart import Apart, as_if_one_for_each_link
from tests.controller.law.networks import link, make_site, random_edges, tank
from tests.controller.law.plant import Plant

BAND = 0.02
PERIODS = (2.0, 5.0, 10.0)
NETWORKS = 40  # for each period
RUN = 4.0  # times the slowest network's fastest possible time
PEAK = 2.0  # max_demand over the demand that is drawn
LONGEST = 5 * 3600  # seconds; slower networks are easy, and would only lengthen the run
REST = 1500  # periods


@dataclass
class Case:
    tanks: list
    links: list
    source: dict
    fills: np.ndarray
    demand: np.ndarray
    flow_error: np.ndarray
    fastest: float = 0.0


def draw(rng, number, first):
    """One network, with its tanks numbered from `first`. Every second one has a source and demand."""
    size, fed = int(rng.integers(5, 21)), number % 2 == 1
    demand = rng.uniform(0, 0.005, size) * fed
    tanks = []
    for flow in demand:
        height = rng.uniform(3, 8)
        limits = {"min_level": 0.1 * height, "max_level": 0.95 * height}
        tanks.append(tank(area=rng.uniform(30, 150), height=height, max_demand=PEAK * flow, **limits))
    pumps = 0.3 if number % 4 >= 2 else 0.0
    links = [
        link(*edge, "pump" if rng.random() < pumps else "two_way", **equipment(rng, 0.02, 0.1))
        for edge in random_edges(rng, size, round(1.5 * size), first)
    ]
    # No two targets are the same, or the law would take the sources of two networks for one.
    source = {f"s{number}": {"target": f"{rng.uniform(50, 80)} %"}} if fed else {}
    for name in source:
        links.append(link(name, first + int(rng.integers(size)), "pump", **equipment(rng, 0.1, 0.2)))
    return Case(
        tanks, links, source, rng.uniform(0.05, 0.95, size), demand, rng.uniform(-0.05, 0.05, len(links))
    )


def equipment(rng, least, most):
    return {"max_flow": rng.uniform(least, most), "lag": rng.uniform(0, 10)}


def fastest(network, case):
    """The least T for which volumes within T times each link's bounds bring all fills within the band."""
    zones, links, fills = network.zones, network.links, case.fills
    gain = np.zeros((network.nodes, links))
    gain[network.heads, np.arange(links)], gain[network.tails, np.arange(links)] = 1, -1
    # The unknowns are each link's volume, T, and the lowest fill.
    change = np.column_stack((gain[:zones] * (1 + case.flow_error), -case.demand)) / network.usable[:, None]
    above_lowest = np.column_stack((change, -np.ones(zones)))
    rows = [
        above_lowest,
        -above_lowest,
        np.column_stack((np.eye(links), -network.max_flow, np.zeros(links))),
        np.column_stack((-np.eye(links), network.min_flow, np.zeros(links))),
    ]
    lowest = (network.targets[0] - BAND, network.targets[0]) if len(network.targets) else (None, None)
    answer = linprog(
        np.eye(links + 2)[links],
        np.vstack(rows),
        np.concatenate((BAND - fills, fills, np.zeros(2 * links))),
        bounds=[(None, None)] * links + [(0, None), lowest],
    )
    return answer.fun


def cases(rng, count):
    """Networks that `stillwell check` passes, each with its fastest possible time."""
    found, first = [], 0
    while len(found) < count:
        seed = rng.integers(2**32)
        alone = draw(np.random.default_rng(seed), len(found), 0)
        network = Network(make_site(alone.tanks, alone.links, alone.source))
        is_fine = not bottlenecks(network, Valves(network), network.max_demand)
        if is_fine and (best := fastest(network, alone)) < LONGEST:
            found.append(draw(np.random.default_rng(seed), len(found), first))
            found[-1].fastest = best
            first += len(alone.tanks)
    return found


class Trial:
    """The plant has the declared lags, flows off by up to 5 %, late setpoints and noise at the tolerance."""

    def __init__(self, seed, period, count, apart=False):
        self.rng = rng = np.random.default_rng(seed)
        self.cases, self.period = cases(rng, count), period
        site = make_site(
            [keys for case in self.cases for keys in case.tanks],
            [keys for case in self.cases for keys in case.links],
            {name: keys for case in self.cases for name, keys in case.source.items()},
            period=period,
        )
        self.network = network = Network(site)
        fills = np.concatenate([case.fills for case in self.cases])
        self.plant = Plant(
            site, network.min_level + fills * (network.max_level - network.min_level), slices=2
        )
        self.plant.demand = np.concatenate([case.demand for case in self.cases])
        self.plant.flow_error = np.concatenate([case.flow_error for case in self.cases])
        self.controller = Apart(as_if_one_for_each_link(site)) if apart else Controller(site)
        self.starts = np.cumsum([0] + [len(case.tanks) for case in self.cases[:-1]])
        self.targets = np.full(count, np.nan)
        self.targets[[bool(case.source) for case in self.cases]] = network.targets

    def read(self):
        return self.plant.levels + self.rng.uniform(-1, 1, self.network.zones) * self.network.level_tolerance

    def step(self):
        flows = self.controller.step(self.read if isinstance(self.controller, Apart) else self.read()).flows
        self.plant.run(flows, late=self.rng.integers(0, 3, len(flows)))
        return flows

    def settle(self):
        """For each network, the time from which its fills stay within the band, over the fastest."""
        best = np.array([case.fastest for case in self.cases])
        settled, now = np.zeros(len(best)), 0.0
        while now < min(RUN * best.max(), 1.5 * max(settled.max(), best.max())):
            self.step()
            now += self.period
            highest = np.fmax(np.maximum.reduceat(self.plant.fills, self.starts), self.targets)
            lowest = np.fmin(np.minimum.reduceat(self.plant.fills, self.starts), self.targets)
            settled[highest - lowest > BAND] = now + self.period
        return np.where(settled > now, np.inf, settled / best)

    def rest(self, periods):
        """Each setpoint's standard deviation, how many periods had flow round a loop, and the greatest flow
        round a loop in the mean over all periods. Flows are shares of max_flow."""
        network = self.network
        sent = np.array([self.step() for _ in range(periods)])
        circles = Loops(network.tails, network.heads, network.nodes).circulation(sent.mean(axis=0))
        creep = 0.0 if circles is None else (abs(circles) / network.max_flow).max()
        return sent.std(axis=0) / network.max_flow, sum(map(self.has_loop, sent)), creep

    def has_loop(self, flows):
        network = self.network
        ends = np.where(flows > 0, (network.tails, network.heads), (network.heads, network.tails))
        graph = sparse.coo_array((np.ones(len(flows))[flows != 0], ends[:, flows != 0]), (network.nodes,) * 2)
        return connected_components(graph, connection="strong")[0] < network.nodes


def main():
    ratios, jitter, creeps, loops, crossed = [], [], [], 0, 0
    for seed, period in enumerate(PERIODS):
        trial = Trial(seed, period, NETWORKS)
        ratios += trial.settle().tolist()
        trial.rest(REST)  # within the band is not yet at rest
        deviations, looped, creep = trial.rest(REST)
        creeps.append(creep)
        jitter += deviations.tolist()
        loops += looped
        crossed += int(((trial.plant.lowest < 0) | (trial.plant.highest > 1)).sum())
    work = f"time to balance, {len(ratios)} networks"
    for name, share, target in (("median", 0.5, 1.15), ("90th percentile", 0.9, 1.6)):
        ratio = np.quantile(ratios, share, method="higher")
        figure, met = f"{ratio:.2f} times", ratio <= target
        row(f"{work}: {name}", "automatic gains", "the LP's fastest", figure, f"at most {target}", met)
    worst = 100 * max(jitter)
    row(f"setpoint noise at rest, worst of {len(jitter):,} links", f"median {100 * np.median(jitter):.1f} %",
        "max_flow", f"{worst:.1f} %", "at most 5 %", worst <= 5)  # fmt: skip
    in_turns = f"in the mean over time, at most {100 * max(creeps):.1f} % of max_flow"
    row("periods at rest with flow round a loop", in_turns, "", str(loops), "none", loops == 0)
    row("tanks that crossed a limit", str(crossed), "", str(crossed), "none", crossed == 0)


if __name__ == "__main__":
    main()
