"""Totals for a time that has none, worked out from its levels and flows. Earlier releases kept no others.

The roll-ups do not tell which pump of a station ran, what power the site declared or what the price was, so
those figures stay unknown. Whatever rests on the site file takes it as it is now.
"""

import sqlite3
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.arrays import Bools, Floats
from controller.history.database import MINUTES
from controller.history.queries import Reader
from controller.history.summary import Summary
from controller.history.tally import SiteFigures, net_inflow
from controller.history.totals import ESTIMATED, KNOWN, QUARTER, VALUE, FigureKind, Totals
from controller.law.network import Network


class FromSamples:
    def __init__(self, network: Network, observing: bool) -> None:
        self._network, self._observing, site = network, observing, network.site
        self.figures = SiteFigures(site)
        self._series = [("level", name) for name in site.tanks]
        self._series += [(kind, name) for kind in ("flow", "meter") for name in site.links]

    def read(self, db: sqlite3.Connection, start: float, end: float) -> Iterator[Totals]:
        """Each quarter of an hour that has any sample."""
        pieces = Reader(db, self._series).read_with_steps(MINUTES, start - QUARTER, end + QUARTER)
        if not (timed := [_in_seconds(piece, step) for piece, step in pieces]):
            return
        rows = Summary.join(timed).merged(MINUTES.width)
        data = self._totals(rows)
        quarters = rows.times // QUARTER * QUARTER
        firsts = np.flatnonzero(np.diff(quarters, prepend=-np.inf))
        sums = np.add.reduceat(np.nan_to_num(data), firsts)
        extremes: tuple[tuple[FigureKind, np.ufunc], ...] = ("lowest", np.fmin), ("highest", np.fmax)
        for kind, merge in extremes:
            span = self.figures.span[kind]
            sums[:, VALUE, span] = merge.reduceat(data[:, VALUE, span], firsts)
        for time, summed in zip(quarters[firsts].tolist(), sums, strict=True):
            if start <= time < end:
                yield Totals(time=time, figures=self.figures, data=summed)

    def _totals(self, rows: Summary) -> Floats:
        """[rows, 3, figures]"""
        network, figures, tanks = self._network, self.figures, len(self._network.site.tanks)
        data = np.zeros((len(rows.times), 3, len(figures.column)))

        def book(kind: FigureKind, value: Floats, seconds: Floats, estimated: Bools | bool = True) -> None:
            if (machines := figures.machines_with.get(kind)) is not None:
                links = machines[machines < network.links]
                value, seconds = value[:, links], seconds[:, links]
            part = data[:, :, figures.span[kind]][:, :, : value.shape[1]]
            part[:, VALUE], part[:, KNOWN] = value, np.where(np.isnan(value), 0.0, seconds)
            part[:, ESTIMATED] = part[:, KNOWN] * estimated

        stats = np.array([*rows.stats[:2], rows.means, rows.stats[3]])
        recorded = stats[3].max(axis=1, keepdims=True)
        book("recorded", recorded, recorded, False)
        low, high, levels, measured = stats[:, :, :tanks]
        book("lowest", low, measured, False)
        book("highest", high, measured, False)
        book("below", measured * _share_over(-network.min_level, -high, -low), measured)
        book("above", measured * _share_over(network.max_level, low, high), measured)
        if self._observing:  # its flows were never sent
            return data

        sent, meters = np.split(stats[:, :, tanks:], 2, axis=2)
        metered = (meters[3] > 0) & (meters[3] >= sent[3])
        flows, seconds = np.where(metered, meters[2:], sent[2:])
        book("volume", np.where(network.min_flow < 0, np.abs(flows), flows) * seconds, seconds, ~metered)
        fewest, most, running = self._running(*sent[:3])
        book("run_time", running * sent[3], sent[3])
        fine = (rows.widths <= MINUTES.width)[:, None]  # a quarter of an hour can hide several starts
        book("starts", np.where(fine, _starts(fewest, most, running), np.nan), sent[3])

        volumes = np.array([network.volumes(row) for row in levels])
        inflows = np.array([net_inflow(network, row) for row in flows])
        book("consumption", _consumption(rows, inflows, volumes) * recorded, recorded)
        return data

    def _running(self, low: Floats, high: Floats, mean: Floats) -> Floats:
        """The least, the greatest and the mean number of each link's pumps that ran."""
        fastest = np.maximum(np.abs(low), np.abs(high))
        always, ever = (low > 0) | (high < 0), fastest > 0
        counts = np.array([always, ever, np.where(always, 1.0, np.abs(mean) / (fastest + 1e-300))]) + mean * 0
        for number, link in enumerate(self._network.site.links.values()):
            if link.pumps and not link.has_drives:
                flows = np.array([low[:, number], high[:, number], mean[:, number]])
                counts[:, :, number] = np.interp(flows, link.flows_by_count, range(link.pumps + 1))
                counts[:2, :, number] = counts[:2, :, number].round()
            elif link.max_running > 1:  # one fast drive may give the flow of two slow ones
                counts[:, :, number] = np.nan
        found: Floats = counts
        return found


def _in_seconds(piece: Summary, step: float) -> Summary:
    """Each sample counts for its step. A row that lacks less than one sample is whole."""
    stats, widths = piece.stats.copy(), piece.widths[:, None]
    whole = (np.abs(stats[3] * step - widths) < step) & (step <= widths)
    stats[2:] *= np.where(whole, widths / np.maximum(stats[3], 1), step)
    return replace(piece, stats=stats)


def _share_over(limit: Floats, low: Floats, high: Floats) -> Floats:
    """As if the level had moved evenly between its extremes. They are stored as float32."""
    share: Floats = np.clip((high - limit.astype(np.float32)) / (high - low + 1e-300), 0.0, 1.0)
    return share


def _starts(fewest: Floats, most: Floats, mean: Floats) -> Floats:
    """Each row passes once through its extremes, in the order that leads from the row before to the next."""
    padded = np.concatenate((mean[:1], mean, mean[-1:]))
    falling = padded[:-2] > padded[2:]
    first, last = np.where(falling, most, fewest), np.where(falling, fewest, most)
    from_before = np.fmax(first - np.concatenate((first[:1], last[:-1])), 0.0)
    starts: Floats = from_before + np.maximum(last - first, 0.0)
    return starts


def _consumption(rows: Summary, inflows: Floats, volumes: Floats) -> Floats:
    """Of each zone in a second, from the middle of the row before to that of the next; NaN beside a gap.

    The inflow is taken over just that time too, or each start and stop of a pump would look like demand.
    """
    middles, joined = rows.times + rows.widths / 2, rows.times[1:] <= rows.reach[:-1]
    used, brought = np.full(volumes.shape, np.nan), inflows * rows.widths[:, None]
    across = np.where(joined[1:] & joined[:-1], middles[2:] - middles[:-2], np.nan)
    between = brought[1:-1] + (brought[:-2] + brought[2:]) / 2
    used[1:-1] = (between - (volumes[2:] - volumes[:-2])) / across[:, None]
    return used
