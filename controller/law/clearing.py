"""`limit_flows`: the exact limit of Wei and van der Schaft's algorithm.

A short tank scales all its outflows by one factor, which may make the tanks downstream short in turn. The
greatest factors that leave no tank short are the clearing vector of Eisenberg and Noe. Every step below
lowers the factors from 1 without passing that vector, so the first point at which no tank is short is the
answer:

1. a few rounds over all tanks at once, which settle the shallow networks that are usual;
2. jumps upstream of doubling length, which settle a chain, a tree or a ring of any length;
3. one pass downstream, tank by tank, which settles any network without loops;
4. one sparse solve for the short tanks, which settles the loops on which rounds would crawl.

Steps 3 and 4 repeat while they find new short tanks: at most once for each tank, and rarely twice.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import splu

from controller.arrays import Bools, Floats, Ints, total

_ROUNDS = 8
_KEEP = 1 - 1e-13  # a tank is short only by more than rounding


def limit_flows(
    tails: ArrayLike,
    heads: ArrayLike,
    flows: ArrayLike,
    max_net_outflow: ArrayLike,
    max_net_inflow: ArrayLike | None = None,
) -> Floats:
    """Reduce `flows` as little as possible, so that no tank loses or gains more than it may.

    Link j runs from tank `tails[j]` to tank `heads[j]`, counted from 0; a negative flow runs backwards.
    The limits have one value for each tank, at least 0, or `inf` for none, in the same unit as the flows.
    A short tank scales all its outflows by one factor, and a full one all its inflows. No flow grows or
    changes sign. Raises ValueError on arguments that do not fit this.

    >>> limit_flows([0, 1, 1], [1, 2, 3], [1, 3, 1], [np.inf, 0, np.inf, np.inf]).tolist()
    [1.0, 0.75, 0.25]
    """
    wanted = np.asarray(flows, dtype=np.float64)
    if wanted.ndim != 1 or not np.isfinite(wanted).all():
        raise ValueError("flows must be a list of finite numbers, one for each link")
    outflow = _limits("max_net_outflow", max_net_outflow)
    inflow = None if max_net_inflow is None else _limits("max_net_inflow", max_net_inflow)
    if inflow is not None and len(inflow) != len(outflow):
        raise ValueError(f"max_net_inflow has {len(inflow)} values, but max_net_outflow has {len(outflow)}")
    starts, ends = (
        _tanks(name, x, len(wanted), len(outflow)) for name, x in (("tails", tails), ("heads", heads))
    )
    limited = cleared(starts, ends, wanted, outflow)
    # The second pass lowers the inflow only of tanks that still gain water, so it cannot undo the first.
    return limited if inflow is None else cleared(ends, starts, limited, inflow)


def cleared(tails: Ints, heads: Ints, flows: Floats, allowance: Floats) -> Floats:
    """One pass of `limit_flows`, without its checks."""
    givers, takers = along_flow(tails, heads, flows)
    return flows * _greatest_factors(givers, takers, np.abs(flows), allowance)[givers]


def along_flow(tails: Ints, heads: Ints, flows: Floats) -> tuple[Ints, Ints]:
    """For each link, the end that gives water and the end that takes it."""
    backwards = flows < 0
    return np.where(backwards, heads, tails), np.where(backwards, tails, heads)


def _limits(name: str, given: ArrayLike) -> Floats:
    limits = np.asarray(given, dtype=np.float64)
    if limits.ndim != 1 or not (limits >= 0).all():
        raise ValueError(f"{name} must have one value for each tank, each at least 0, or inf for no limit")
    return limits


def _tanks(name: str, given: ArrayLike, links: int, tanks: int) -> Ints:
    index = np.asarray(given)
    if index.shape != (links,):
        raise ValueError(f"{name} must have one tank for each of the {links} flows, not shape {index.shape}")
    if links and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= tanks):
        raise ValueError(
            f"{name} must be whole numbers from 0 to {tanks - 1}: there are limits for {tanks} tanks"
        )
    return index.astype(np.intp, copy=False)


def _greatest_factors(givers: Ints, takers: Ints, flows: Floats, allowance: Floats) -> Floats:
    """For each tank, the greatest factor on its outflows that keeps its net outflow within `allowance`."""
    outflow = total(givers, flows, len(allowance))
    factors = np.ones(len(allowance))
    at_risk = outflow > allowance
    tanks = at_risk.nonzero()[0]
    if len(tanks):
        # Only the tanks at risk take part. Inflow from any other is certain, and adds to the allowance.
        uncertain = at_risk[givers]
        certain = allowance + total(takers, flows * ~uncertain, len(allowance))
        among = uncertain & at_risk[takers]
        inner = (among & (flows > 0)).nonzero()[0]
        number = np.empty(len(allowance), np.intp)
        number[tanks] = np.arange(len(tanks))
        leaks = total(givers, flows * ~among, len(allowance))[tanks] > 0
        links = number[givers[inner]], number[takers[inner]], flows[inner]
        system = _System(*links, certain[tanks], outflow[tanks], leaks)
        factors[tanks] = system.solve() / system.outflow
    return factors


class _System:
    """What a tank gives = min(its outflow, base + sum of weight * what is given upstream).

    A weight is a link's share of its giver's outflow. On a chain that is exactly 1, so no rounding adds up.
    """

    def __init__(
        self, givers: Ints, takers: Ints, flows: Floats, certain: Floats, outflow: Floats, leaks: Bools
    ) -> None:
        """`leaks` marks the tanks that also give to one outside the system."""
        self.givers, self.takers, self.leaks = givers, takers, leaks
        self.weights = flows / outflow[givers]
        self.base, self.outflow, self.given = certain, outflow, outflow.copy()

    def solve(self) -> Floats:
        for _ in range(_ROUNDS):
            if not len(self._round()):
                return self.given
        self._jump_upstream()
        solved = 0
        while len(short := self._round()):
            self._pass_downstream(short)
            if not len(self._round()):
                break
            short = np.setdiff1d((self.given < self.outflow).nonzero()[0], self._anchors())
            self._balance(short)
            if len(short) == solved:  # the same tanks again: what is left is the solver's rounding
                break
            solved = len(short)
        return self.given

    def _supply(self, given: Floats) -> Floats:
        return self.base + total(self.takers, self.weights * given[self.givers], len(given))

    def _round(self) -> Ints:
        """Cut every short tank to what it has now, and return those tanks."""
        supply = self._supply(self.given)
        short = (supply < self.given * _KEEP).nonzero()[0]
        self.given[short] = supply[short]
        return short

    def _jump_upstream(self) -> None:
        """Follow each tank's greatest inflow upstream, with all other inflows as they are now.

        A tank gives at most min(cap, base + weight * what its parent gives). Putting the parent's own
        bound into that gives the same form, with a parent twice as far away.
        """
        size = len(self.given)
        inflows, most, main = self.weights * self.given[self.givers], np.zeros(size), np.full(size, -1)
        np.maximum.at(most, self.takers, inflows)
        greatest = (inflows == most[self.takers]).nonzero()[0]
        main[self.takers[greatest]] = greatest
        inflows[main[main >= 0]] = 0
        cap, base = self.given, self.base + total(self.takers, inflows, size)
        weight, parent = self.weights[main] * (main >= 0), self.givers[main]
        for _ in range(size.bit_length()):
            cap = np.minimum(cap, base + weight * cap.take(parent))
            base += weight * base.take(parent)
            weight *= weight.take(parent)
            parent = parent.take(parent)
        self.given = np.where(cap < self.given * _KEEP, cap, self.given)

    def _downstream_order(self, roots: Ints) -> Ints:
        """The tanks that `roots` feed, upstream first. A loop comes twice, so a cut gets all round it."""
        size, extra = len(self.given), np.arange(len(roots)) + len(self.given)
        # The search starts on a path of extra vertices, one for each root: a single hub would be quadratic.
        rows = np.concatenate((self.givers, extra, extra[:-1]))
        columns = np.concatenate((self.takers, roots, extra[1:]))
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(extra[-1] + 1,) * 2)
        order = depth_first_order(graph, size, return_predecessors=False).astype(np.intp)
        order = order[order < size]
        # SciPy numbers the strong components downstream first. Only speed depends on that.
        loop = connected_components(graph, connection="strong")[1]
        order = np.concatenate((order, order[np.bincount(loop)[loop[order]] > 1]))
        return order[np.argsort(-loop[order], kind="stable")]

    def _pass_downstream(self, roots: Ints) -> None:
        order = self._downstream_order(roots)
        inflows = sparse.csr_array((self.weights, (self.takers, self.givers)), shape=(len(self.base),) * 2)[
            order
        ]
        fed = np.diff(inflows.indptr) > 0
        # One flat loop over the inflows; the last inflow of each tank carries the tank's number.
        closes = np.full(inflows.nnz, -1)
        closes[inflows.indptr[1:][fed] - 1] = order[fed]
        given, base, supply = self.given.tolist(), self.base.tolist(), 0.0
        for giver, weight, tank in zip(
            inflows.indices.tolist(), inflows.data.tolist(), closes.tolist(), strict=True
        ):
            supply += weight * given[giver]
            if tank >= 0:
                supply += base[tank]
                if supply < given[tank] * _KEEP:
                    given[tank] = supply
                supply = 0.0
        self.given = np.array(given)

    def _anchors(self) -> Ints:
        """In each group that no water leaves, the tank that gives most nearly all.

        What one tank of such a group lacks, another has over, so at least one is not short. Rounding can hide
        that, and solving for the whole group would then stop every flow in it.
        """
        size = len(self.given)
        graph = sparse.coo_array((self.weights, (self.givers, self.takers)), shape=(size, size))
        count, group = connected_components(graph, connection="strong")
        closed = np.ones(count, dtype=bool)
        closed[group[self.leaks]] = False
        closed[group[self.givers[group[self.givers] != group[self.takers]]]] = False
        order = np.argsort(self.given / self.outflow)
        anchors = np.empty(count, np.intp)
        anchors[group[order]] = order
        return anchors[closed]

    def _balance(self, short: Ints) -> None:
        """Solve so that each short tank gives exactly what it has."""
        number = np.full(len(self.given), -1)
        number[short] = np.arange(len(short))
        rows, columns = number[self.takers], number[self.givers]
        inner = (rows >= 0) & (columns >= 0)
        shape = len(short), len(short)
        coupling = sparse.csc_array((self.weights[inner], (rows[inner], columns[inner])), shape=shape)
        # The last bit on the diagonal keeps the matrix regular if a loop's only leak is lost in rounding.
        matrix = sparse.eye_array(len(short), format="csc") * (1 + 2**-51) - coupling
        # The diagonal dominates each column, so no pivoting is needed, and the factors stay sparser.
        solver = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        balanced = solver.solve(self._supply(self.given * (number < 0))[short])
        self.given[short] = np.clip(balanced, 0, self.given[short])
