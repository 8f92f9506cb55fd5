"""The cheapest plan if pumps could run any share of each hour: a linear program, solved by HiGHS.

Nothing that the water may be unable to do is a hard row, so there is always a solution. Beside it, the
program gives the worth of water in each store at each time, by which runs are then chosen.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from controller.arrays import Floats, Ints
from controller.planning.model import FIRST_FILL
from controller.planning.plan import NoPlanError
from controller.planning.problem import DOUBTFUL_PRESSURE, HOUR, Problem

_METHODS: tuple[Any, ...] = "highs-ds", "highs-ipm"  # the second is for when the first gives up
_SOLVER_TIME = 30.0  # seconds for each program
_HOURLY, _LATER = 16 * HOUR, 4  # after that time, a period has up to so many hours
_FINE_PRICES = 8 * HOUR  # up to here, a price that changes within an hour gets its own slot
_NEARLY_FULL = 0.9
END_SHORT = 3.0  # the price of each cubic metre that is missing at the end, as a multiple of the dearest


@dataclass(frozen=True, kw_only=True)
class Relaxed:
    weights: Floats
    """Slots by options."""
    volumes: Floats
    """Edges by stores."""
    worth: Floats
    """Slots by stores: what one more cubic metre would save."""
    peaks: Floats


class _Program:
    """Minimises a linear cost, with bounds on the variables and equations between them."""

    def __init__(self) -> None:
        self._variables: list[Floats] = []
        self._entries: list[Floats] = []
        self._sides: list[Floats] = []

    def variables(self, cost: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf) -> Ints:
        first, block = sum(each.shape[1] for each in self._variables), np.broadcast_arrays(cost, low, high)
        self._variables.append(np.array(block, dtype=np.float64).reshape(3, -1))
        return first + np.arange(block[0].size).reshape(block[0].shape)

    def equations(self, right_side: Floats) -> Ints:
        first = sum(map(len, self._sides))
        self._sides.append(right_side.ravel())
        return first + np.arange(right_side.size).reshape(right_side.shape)

    def add(self, equations: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        self._entries.append(np.array(np.broadcast_arrays(equations, variables, factors)).reshape(3, -1))

    def solve(self) -> Any:
        (cost, low, high), (rows, columns, factors) = np.hstack(self._variables), np.hstack(self._entries)
        sides = np.concatenate(self._sides)
        where = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csc_array((factors, where), shape=(len(sides), len(cost)))
        if not (np.isfinite(cost).all() and np.isfinite(factors).all() and np.isfinite(sides).all()):
            raise NoPlanError("the planner's figures are not all finite")
        given: dict[str, Any] = {"A_eq": matrix, "b_eq": sides, "bounds": np.column_stack((low, high))}
        for method in _METHODS:
            result = linprog(cost, **given, method=method, options={"time_limit": _SOLVER_TIME})
            if result.success:
                return result
        raise NoPlanError(f"the solver gave up ({result.message})")


class Relaxation:
    """Its *periods* are hours of the clock, cut where a price changes. Volumes are shares of the range."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        ahead, hour = problem.edges[:-1], problem.hour + int(problem.now.clock // HOUR)
        begins = np.append(True, np.diff(np.where(ahead < _HOURLY, hour, hour // _LATER * _LATER)) != 0)
        changes = np.append(False, (np.diff(problem.price, axis=0) != 0).any(axis=1))
        begins |= changes & ((ahead < _FINE_PRICES) | (np.diff(hour, prepend=0) != 0))
        self._day_before = int(np.abs(ahead - (problem.edges[-1] - 24 * HOUR)).argmin())
        begins[[problem.firm, self._day_before, problem.week_end or 0]] = True
        self._period: Ints = np.cumsum(begins) - 1
        """Of each slot."""
        self._first = np.flatnonzero(begins)
        self._seconds = np.add.reduceat(problem.seconds, self._first)
        self._edges = np.append(0, np.cumsum(self._seconds))
        self._money = problem.usual_water * float(problem.model.stores.usable.mean()) / 100

    def _mean(self, by_slot: Floats) -> Floats:
        sums: Floats = np.add.reduceat(by_slot * self._problem.seconds[:, None], self._first)
        return sums / self._seconds[:, None]

    def solve(self, weights: Floats, volumes: Floats, low: Floats, high: Floats) -> Relaxed:
        """Linear about these `weights` and `volumes`. `low` and `high` bound each weight in each slot."""
        problem, stores = self._problem, self._problem.model.stores
        self._program = program = _Program()
        self._features, self._about = self._mean(problem.features(volumes)), self._mean(weights)
        self._weights = program.variables(0.0, self._mean(low), np.maximum(self._mean(low), self._mean(high)))
        self._fills = program.variables(np.zeros((len(self._seconds), stores.count)), -np.inf)
        for group in problem.model.groups:
            program.add(
                program.equations(np.ones((len(self._seconds), 1))), self._weights[:, group.options], 1.0
            )
        balance = self._balance()
        self._bands()
        peaks = self._costs()
        self._pressures()
        self._ends()
        result = program.solve()
        ends = np.vstack((problem.start, result.x[self._fills] * stores.usable))
        return Relaxed(
            weights=np.clip(result.x[self._weights], 0, 1)[self._period],
            volumes=np.column_stack([np.interp(problem.edges, self._edges, each) for each in ends.T]),
            worth=(-result.eqlin.marginals[balance] * self._money / stores.usable)[self._period],
            peaks=result.x[peaks] * [peak.rate and self._money / peak.rate for peak in problem.peaks],
        )

    def _add_outputs(self, equations: Ints, outputs: Ints, factors: Floats) -> None:
        """Adds these outputs to the equations. Both `equations` and `factors` are periods by outputs."""
        model, stores, program = self._problem.model, self._problem.model.stores, self._program
        place = np.full(model.outputs, -1)
        place[outputs] = np.arange(len(outputs))
        terms = np.flatnonzero(place[model.output] >= 0)
        at, option, feature = place[model.output[terms]], model.option[terms], model.feature[terms]
        values = factors[:, at] * model.value[terms]
        program.add(equations[:, at], self._weights[:, option], values * self._features[:, feature])
        fill = feature >= FIRST_FILL
        store, slopes = feature[fill] - FIRST_FILL, values[:, fill] * self._about[:, option[fill]]
        rows = equations[:, at[fill]]
        program.add(rows, self._fills[:, store], slopes * (stores.usable / stores.capacity)[store])
        program.add(rows, self._weights[:, :1], -slopes * self._features[:, feature[fill]])

    def _balance(self) -> Ints:
        problem, program, stores = self._problem, self._program, self._problem.model.stores
        per_flow = self._seconds[:, None] / stores.usable
        known = -self._mean(problem.demand) * per_flow
        known[0] += problem.start / stores.usable
        balance = program.equations(known)
        program.add(balance, self._fills, 1.0)
        program.add(balance[1:], self._fills[:-1], -1.0)
        self._add_outputs(balance, np.arange(stores.count), -per_flow)
        for store in np.flatnonzero(stores.shuts):
            fill = self._features[:, FIRST_FILL + store] * stores.capacity[store] - stores.least[store]
            full = fill >= _NEARLY_FULL * stores.usable[store]
            passed = program.variables(np.full(len(full), 0.01), 0.0, np.where(full, np.inf, 0.0))
            program.add(balance[:, store], passed, 1.0)
            mates = np.flatnonzero(stores.passes_on[store])
            shares = stores.passes_on[store, mates] * stores.usable[store] / stores.usable[mates]
            program.add(balance[:, mates], passed[:, None], -shares)
        return balance

    def _bands(self) -> None:
        problem, program, stores = self._problem, self._program, self._problem.model.stores
        size, (band, store) = stores.band_usable, stores.bands.nonzero()
        bends = problem.bends[np.append(self._first[1:], 0) - 1].swapaxes(0, 1) / size
        rows = program.equations(bends[0])
        program.add(rows[:, band], self._fills[:, store], stores.usable[store] / size[band])
        widths = np.inf, *np.diff(bends, axis=0), np.inf
        for sign, slope, width in zip((-1, *[1] * len(bends)), problem.slopes, widths, strict=True):
            cost = sign * np.outer(self._seconds, slope * size) / self._money
            program.add(rows, program.variables(cost, 0.0, width), -sign)

    def _costs(self) -> Ints:
        problem, program, model = self._problem, self._program, self._problem.model
        links, periods = np.flatnonzero(model.priced), len(self._seconds)
        bill = program.equations(np.zeros((periods, 1)))
        program.add(bill, program.variables(np.ones((periods, 1)), -np.inf), -1.0)
        prices = self._mean(problem.weighed_price)[:, links] * self._seconds[:, None] / self._money
        self._add_outputs(np.tile(bill, len(links)), model.first_power + links, prices)
        so_far = [peak.so_far * peak.rate / self._money for peak in problem.peaks]
        peaks = program.variables(np.ones(len(so_far)), so_far)
        for peak, variable in zip(problem.peaks, peaks, strict=True):
            rows = program.equations(np.zeros((periods, 1)))
            program.add(rows, variable, -1.0)
            program.add(rows, program.variables(np.zeros((periods, 1))), 1.0)
            rates = np.full((periods, len(peak.links)), peak.rate / self._money)
            self._add_outputs(np.tile(rows, len(peak.links)), model.first_power + peak.links, rates)
        return peaks

    def _pressures(self) -> None:
        problem, program, model = self._problem, self._program, self._problem.model
        margins = self._mean(problem.pressure_margins)
        rows = program.equations(model.pressures + margins)
        self._add_outputs(rows, np.arange(model.first_pressure, model.outputs), np.ones(rows.shape))
        program.add(rows, program.variables(np.zeros(rows.shape)), -1.0)
        cost = np.outer(self._seconds, np.full(len(model.places), problem.low_pressure / self._money))
        program.add(rows, program.variables(cost), 1.0)
        program.add(rows, program.variables(DOUBTFUL_PRESSURE * cost, 0.0, margins), 1.0)

    def _ends(self) -> None:
        """The last day could be repeated, and the week ends with what it should."""
        problem, stores = self._problem, self._problem.model.stores
        day_before = self._period[self._day_before - 1]
        zones = problem.model.network.zones
        rows = self._at_least(np.zeros(zones), stores.band_usable[:zones])[stores.zone_of]
        shares = stores.usable / stores.band_usable[stores.zone_of]
        self._program.add(rows, self._fills[[-1, day_before]], np.array((shares, -shares)))
        if problem.week_end is not None:
            size = stores.usable.sum(keepdims=True)
            row = self._at_least(problem.now.week_volume / size, size)
            self._program.add(row, self._fills[self._period[problem.week_end - 1]], stores.usable / size)

    def _at_least(self, shares: Floats, sizes: Floats) -> Ints:
        program = self._program
        rows = program.equations(shares)
        program.add(rows, program.variables(np.zeros(len(rows))), -1.0)
        program.add(rows, program.variables(END_SHORT * self._problem.dear_water * sizes / self._money), 1.0)
        return rows
