"""Gains from the site alone. docs/control.md gives the reasons; benchmarks/tuning.py judges the result."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import lobpcg

from controller.arrays import Bools, Floats
from controller.law.network import Network, column, members
from controller.law.staging import staging
from controller.law.stations import SHORTEST_RUN
from controller.site.model import Link

LOOP_GAIN = 0.75  # the fastest mode's rate times the period; with setpoints a period late, 1 is unstable
UNFORESEEN = 0.2  # of a link's lag: the share that counts as delay, although the filter predicts it
NARROWEST_BAND = 0.003  # of the range between the limits
DROOP = 0.003  # of that range, across a link at full flow
JITTER = 0.02  # of max_flow: the standard deviation that sensor noise may cause in a setpoint
INTEGRAL_TIMES = 2.0  # time constants of the slowest mode; this damps it by 0.7
_SHORTEST_INTEGRAL = 8  # loop delays
_HEAVIEST_FILTER, _LIGHTEST_FILTER = 1e-3, 0.25  # the weight of a new reading
_DENSE = 100  # zones; a larger piece has its slowest mode estimated


@dataclass(frozen=True)
class Gains:
    band: Floats
    """For each link, the difference in the balance variable that asks for its max_flow."""
    integral_time: Floats
    automatic: Bools
    """Links whose band was chosen here. Only these see filtered levels: given gains act as they are given."""
    switched: Bools
    """Stations that work like level switches, and so use neither the band nor the integral time."""
    smoothing: Floats
    """For each zone, the weight of a new reading in its filter."""


def loop_delay(network: Network) -> Floats:
    """For each link: half a period of sampling, up to one for the write, its lag, and half its stroke."""
    return 1.5 * network.period + network.lag + column(network.site.links.values(), "stroke_time") / 2


def tune(network: Network) -> Gains:
    if part := network.part:
        return Gains(part.band, part.integral_time, part.automatic, part.switched, part.smoothing)
    control, links = network.site.control, network.site.links.values()
    bands = (link.proportional_band or control.proportional_band for link in links)
    band = np.array([given.value if given else np.nan for given in bands], dtype=np.float64)
    automatic = np.isnan(band)
    band[automatic] = automatic_band(network)[automatic]
    times = np.array(
        [link.integral_time or control.integral_time or np.nan for link in links], dtype=np.float64
    )
    if (missing := np.isnan(times)).any():
        slowest = network.at_ends(_slowest_rates(network, network.max_flow / band), np.inf).min(axis=0)
        shortest = _SHORTEST_INTEGRAL * (loop_delay(network) + _switching_time(network))
        times[missing] = np.maximum(INTEGRAL_TIMES / slowest, shortest)[missing]
    return Gains(
        band=band,
        integral_time=times,
        automatic=automatic,
        switched=_switched(network, automatic & missing),
        smoothing=_smoothing(network, band, automatic),
    )


def _switched(network: Network, tuned: Bools) -> Bools:
    """Tanks that only share out what they have must come to agree, so there a station keeps its PI terms."""
    links = network.site.links.values()
    fixed = (column(links, "pumps") > 0) & (column(links, "has_drives") == 0)
    stations: Bools = tuned & fixed & (column(links, "initial_bias") == 0)
    if not stations.any():
        return stations
    pieces, targeted = network.pieces(), [bool(tank.target) for tank in network.site.tanks.values()]
    supplied = np.concatenate(
        (network.feeds()[0], network.zone_of[targeted], network.max_inflow.nonzero()[0])
    )
    return stations & np.isin(pieces[np.minimum(network.tails, network.heads)], pieces[supplied])


def _switching_time(network: Network) -> Floats:
    links = network.site.links.values()
    return column(links, "min_run") + column(links, "min_rest")


def automatic_band(network: Network) -> Floats:
    """For each link, the narrowest band that is stable, quiet, and easy on pumps that start and stop."""
    span = network.at_ends(network.slope * network.usable, np.inf).min(axis=0)
    # Any wider than half the span, and a stopped pump might never be asked for.
    switching = np.minimum(_switching_band(network), span / 2)
    band: Floats = np.max((_stable_band(network), _quiet_band(network), switching, NARROWEST_BAND * span), 0)
    return band


def droop(network: Network) -> Floats:
    """An integral term that needs a little difference to last cannot keep water going round a loop."""
    span = network.at_ends(network.slope * network.usable, np.inf).min(axis=0)
    per_flow: Floats = DROOP * span / network.max_flow
    return per_flow


def _stable_band(network: Network) -> Floats:
    """With these bands, Cauchy-Schwarz bounds the largest eigenvalue of the gain-weighted Laplacian, each
    link weighted by its delay too, by LOOP_GAIN. Each link pays only for the tanks at its own ends."""
    pace = network.steepest * network.around(network.max_flow * (1 + network.flow_tolerance))[: network.zones]
    stroke = column(network.site.links.values(), "stroke_time")
    delay = network.period + UNFORESEEN * network.lag + stroke / 2
    band: Floats = delay * network.at_ends(pace).sum(axis=0) / LOOP_GAIN
    return band


def _step(link: Link) -> float:
    """How far the wanted flow moves between a pump's start and its stop."""
    if link.has_drives:
        return staging(link).hysteresis
    return link.max_flow / link.max_running if link.pumps else link.min_flow


def _switching_band(network: Network) -> Floats:
    """A pump switches at the edges of its step's share of the band. Crossing that share must take as long as
    the pump has to run and rest, and more than noise alone can do."""
    links = network.site.links.values()
    step = np.array([_step(link) for link in links])
    cycle = np.maximum(_switching_time(network), SHORTEST_RUN * loop_delay(network))
    travel = step * cycle / 4 * network.at_ends(network.steepest).sum(axis=0)
    swing = np.maximum(travel, 2 * network.at_ends(network.slope * network.doubt).sum(axis=0))
    band: Floats = np.divide(swing * network.max_flow, step, out=np.zeros(network.links), where=step > 0)
    return band


# The filter and the band are tied by the noise that reaches a setpoint. With weight w for a new reading, the
# filter lets w * noise into the difference across a link, and the link's own loop takes it out again at the
# rate pace / band. So (JITTER * band) ** 2 = noise * w ** 2 / (w + pace / band).


def _noise_and_pace(network: Network) -> tuple[Floats, Floats]:
    # Readings are taken as uniform within the tolerance; an alpha-beta filter passes 0.625 w of a variance.
    noise = 0.625 * network.at_ends((network.slope * network.doubt) ** 2 / 3).sum(axis=0)
    return noise, network.period * network.max_flow * network.at_ends(network.slope).sum(axis=0)


def _positive_root(linear: Floats, constant: Floats) -> Floats:
    """Of x ** 2 = linear * x + constant."""
    root: Floats = linear / 2 + np.sqrt(linear**2 / 4 + constant)
    return root


def _quiet_band(network: Network) -> Floats:
    noise, pace = _noise_and_pace(network)
    return _positive_root(-pace / _HEAVIEST_FILTER, noise * _HEAVIEST_FILTER / JITTER**2)


def _smoothing(network: Network, band: Floats, automatic: Bools) -> Floats:
    noise, pace = _noise_and_pace(network)
    noisy = automatic & (noise > 0)
    allowed = (JITTER * band[noisy]) ** 2 / noise[noisy]
    weight = _positive_root(allowed, allowed * (pace / band)[noisy])
    smoothing = np.full(network.nodes, _LIGHTEST_FILTER)
    for ends in (network.tails, network.heads):
        np.minimum.at(smoothing, ends[noisy], weight)
    return np.where(network.doubt > 0, smoothing[: network.zones], 1.0)


def laplacian(network: Network, gains: Floats, slope: Floats) -> sparse.csr_array:
    """The symmetric matrix whose eigenvalues are the rates of the modes under proportional `gains`."""
    scaled = sparse.diags_array(np.sqrt(slope)) @ network.incidence()
    return sparse.csr_array(scaled @ sparse.diags_array(gains) @ scaled.T)


def _slowest_rates(network: Network, gains: Floats) -> Floats:
    """For each zone, the smallest non-zero eigenvalue of its piece."""
    matrix, pieces = laplacian(network, gains, network.slope), network.pieces()
    fed = np.isin(pieces, pieces[network.feeds()[0]])
    rates = matrix.diagonal()
    # Sorted by piece, each is a block that costs only its own size to cut out.
    order = np.argsort(pieces, kind="stable")
    matrix, end = matrix[order][:, order], 0
    for piece in members(pieces):
        start, end = end, end + len(piece)
        if len(piece) > 1:
            level_mode = None if fed[piece[0]] else 1 / np.sqrt(network.slope[piece])
            rates[piece] = _slowest_rate(matrix[start:end, start:end], level_mode)
    return rates


def _slowest_rate(matrix: sparse.csr_array, level_mode: Floats | None) -> float:
    """`level_mode` is the eigenvector for zero, which a piece without a source has."""
    if matrix.shape[0] <= _DENSE:
        rate = np.linalg.eigvalsh(matrix.toarray())[0 if level_mode is None else 1]
    else:
        # A fixed number of iterations keeps the work linear. The estimate errs high, which only lessens the
        # damping of the slowest mode. The start slopes from end to end of the piece, as that mode does.
        far = breadth_first_order(matrix, 0, return_predecessors=False)[-1]
        start = np.argsort(breadth_first_order(matrix, far, return_predecessors=False)) + 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # that it stopped before it converged
            rate = lobpcg(
                matrix,
                (start if level_mode is None else start * level_mode)[:, None],
                M=sparse.diags_array(1 / matrix.diagonal()),
                Y=None if level_mode is None else level_mode[:, None],
                tol=1e-30,
                maxiter=80,
                largest=False,
            )[0][0]
    return max(float(rate), 1e-12 * float(matrix.diagonal().max()))
