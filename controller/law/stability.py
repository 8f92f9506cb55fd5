"""Would given gains ring up? Judged mode by mode, with each setpoint a whole period late.

A mode is one tank under PI control through a lag. That is exact where the links of a piece share their lag
and integral time. Elsewhere each link is judged with its own, at its share of the piece's fastest mode.
"""

import numpy as np

from controller.arrays import Bools, Floats, total
from controller.law.network import Network, column
from controller.law.tuning import UNFORESEEN, Gains, laplacian

_ITERATIONS = 200


def unstable_links(network: Network, gains: Gains) -> Bools:
    links, control = network.site.links.values(), network.site.control
    has_time = np.array([bool(link.integral_time or control.integral_time) for link in links], dtype=bool)
    # A station switches with hysteresis, whatever its gains.
    judged: Bools = (~gains.automatic | has_time) & (column(links, "pumps") == 0)
    if not judged.any():
        return judged
    lag = np.where(gains.automatic, UNFORESEEN, 1) * network.lag + column(links, "stroke_time") / 2
    rate = _rates(network, network.max_flow / gains.band * (column(links, "pumps") == 0))
    period = network.period
    growth = _growth(rate * period, lag / period, gains.integral_time / period)
    return np.logical_and(judged, growth > 1 + 1e-9)


def _rates(network: Network, gains: Floats) -> Floats:
    """Each link's own rate, scaled so that the fastest of each piece has the piece's largest eigenvalue."""
    matrix, pieces = laplacian(network, gains, network.steepest), network.pieces()
    count = pieces.max() + 1
    # The power method, on all pieces at once.
    mode = np.random.default_rng(0).normal(size=network.zones)
    for _ in range(_ITERATIONS):
        mode = matrix @ (mode / np.maximum(np.sqrt(total(pieces, mode**2, count)), 1e-300)[pieces])
    largest = np.sqrt(total(pieces, mode**2, count))
    own = gains * network.at_ends(network.steepest).sum(axis=0)
    piece = pieces[np.minimum(network.tails, network.heads)]
    fastest = np.full(count, 1e-300)
    np.maximum.at(fastest, piece, own)
    rates: Floats = own / fastest[piece] * largest[piece]
    return rates


def _growth(rate: Floats, lag: Floats, integral_time: Floats) -> Floats:
    """The factor by which a disturbance grows each period. All times are in periods."""
    left = np.exp(-1 / np.maximum(lag, 1e-3))
    carried = lag * (1 - left)
    zero, one = np.zeros(len(rate)), np.ones(len(rate))
    transition = np.array(
        [
            (one, carried, 1 - carried, zero),  # the volume
            (zero, left, 1 - left, zero),  # the flow
            (-rate, zero, zero, one),  # the setpoint in force
            (-rate / integral_time, zero, zero, one),  # the integral term
        ]
    )
    growth: Floats = np.abs(np.linalg.eigvals(transition.transpose(2, 0, 1))).max(axis=1)
    return growth
