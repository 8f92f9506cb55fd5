"""The electric power of each link, as the site file's `power` gives it."""

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Floats
from controller.site.model import Site


class PowerCurves:
    """Straight lines from rest through each stage, and on past the last.

    Pumps of one speed go by how many run, because they take their power whatever water they move. Every other
    link goes by its flow, in either direction.
    """

    def __init__(self, site: Site) -> None:
        powered = {number: link for number, link in enumerate(site.links.values()) if link.power}
        self._links = np.array(list(powered), dtype=np.intp)
        self._counted = np.array([link.pumps > 0 and not link.has_drives for link in powered.values()], bool)
        shape = len(powered), max((len(link.stage_powers) for link in powered.values()), default=0)
        self._starts, self._widths, self._slopes = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        for row, link in enumerate(powered.values()):
            stages = len(link.stage_powers)
            knots = range(stages + 1) if self._counted[row] else (0.0, *(link.stage_flows or [link.max_flow]))
            self._starts[row, :stages] = knots[:-1]
            self._widths[row, :stages] = *np.diff(knots[:-1]), np.inf
            self._slopes[row, :stages] = np.diff([0.0, *link.stage_powers]) / np.diff(knots)

    def watts(self, flows: Floats, running: ArrayLike) -> Floats:
        """For every link, from its flow and its number of running pumps; or for rows of them.

        It is zero for a link without `power`, and NaN where the value that it goes by is NaN.
        """
        used = np.where(self._counted, np.asarray(running)[..., self._links], np.abs(flows[..., self._links]))
        along = np.clip(used[..., None] - self._starts, 0.0, self._widths)
        watts = np.zeros(flows.shape)
        watts[..., self._links] = np.maximum((along * self._slopes).sum(axis=-1), 0.0)
        return watts
