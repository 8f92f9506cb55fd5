"""One model, open in the EPANET engine.

Nodes and links are numbered from 0 here and from 1 in the toolkit. The model stays in its own units, because
the engine's conversion rewrites curves and rules; what this class returns is in SI.
"""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.site.errors import Problem, SiteError
from controller.site.units import parse_unit
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.inp import ModelText

_US_FLOWS = {en.CFS: "cfs", en.GPM: "gpm", en.MGD: "MGD", en.IMGD: "IMGD", en.AFD: "AFD"}
_METRIC_FLOWS = {
    en.LPS: "L/s", en.LPM: "L/min", en.MLD: "ML/d", en.CMH: "m^3/h", en.CMD: "m^3/d", en.CMS: "m^3/s",
}  # fmt: skip
_CUT_OFF = -1e4  # metres of head: what it takes to draw 10 mL/s through a closed link
_FOR_EVER = 2_000_000_000  # seconds; within a 32-bit long


class SolverError(Exception):
    """The engine found no flows that fit the network."""


class Engine:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = ModelText(path)
        self._folder = tempfile.TemporaryDirectory(prefix="stillwell-")
        self._project = en.createproject()
        self._started = False
        copy, report = Path(self._folder.name, "model.inp"), Path(self._folder.name, "report.txt")
        copy.write_bytes(self.text.for_engine())
        try:
            self.call(en.open, bytes(copy), bytes(report), "")
            self.call(en.openH)  # some faults, such as a node with no pipe, only show here
            self.call(en.closeH)
        except en.ToolkitError as error:
            self.call(en.close)
            problems = list(self.text.complaints(report.read_bytes()))
            self.close()
            raise SiteError(path, problems or [Problem("", f"EPANET refuses it: {error}")]) from None
        self.call(en.setreport, "MESSAGES NO")
        code = self.call(en.getflowunits)
        self.flow_unit = parse_unit((_US_FLOWS | _METRIC_FLOWS)[code])
        self.length_unit = parse_unit("ft" if code in _US_FLOWS else "m")
        self.duration: int = self.call(en.gettimeparam, en.DURATION)
        self.time = 0
        self.read_network()

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        return function(self._project, *arguments)

    def read_network(self) -> None:
        """Call again after adding a node or a link."""
        nodes, links = (range(1, self.call(en.getcount, what) + 1) for what in (en.NODECOUNT, en.LINKCOUNT))
        self.node_ids = self.text.names([self.call(en.getnodeid, node) for node in nodes])
        self.link_ids = self.text.names([self.call(en.getlinkid, link) for link in links])
        self.node_types: Ints = np.array([self.call(en.getnodetype, node) for node in nodes])
        self.link_types: Ints = np.array([self.call(en.getlinktype, link) for link in links])
        self.tails, self.heads = np.array([self.call(en.getlinknodes, link) for link in links]).T - 1

    def all_node_values(self, code: int) -> Floats:
        """In the model's units. For more than a few nodes it is quicker than `node_values`."""
        return en.getnodevalues(self._project, code)

    def all_link_values(self, code: int) -> Floats:
        """In the model's units. For more than a few links it is quicker than `link_values`."""
        return en.getlinkvalues(self._project, code)

    def node_values(self, nodes: Iterable[int], code: int) -> Floats:
        """In the model's units."""
        return np.array([en.getnodevalue(self._project, int(node) + 1, code) for node in nodes], dtype=float)

    def link_values(self, links: Iterable[int], code: int) -> Floats:
        """In the model's units."""
        return np.array([en.getlinkvalue(self._project, int(link) + 1, code) for link in links], dtype=float)

    def set_link(self, link: int, code: int, value: float) -> None:
        self.call(en.setlinkvalue, int(link) + 1, code, float(value))

    def lengths(self, nodes: Iterable[int], code: int) -> Floats:
        return self.node_values(nodes, code) * self.length_unit.size

    def levels(self, tanks: Ints) -> Floats:
        """TANKLEVEL is no use for this: it stays the initial level."""
        return self.lengths(tanks, en.HEAD) - self.lengths(tanks, en.ELEVATION)

    def usable_volumes(self, tanks: Ints | list[int], up_to: int = en.MAXVOLUME) -> Floats:
        volumes = self.node_values(tanks, up_to) - self.node_values(tanks, en.MINVOLUME)
        return volumes * self.length_unit.size**3

    def set_level(self, tank: int, level: float) -> None:
        """The level is brought within the tank's limits."""
        low, high = (self.node_values([tank], code)[0] for code in (en.MINLEVEL, en.MAXLEVEL))
        wanted = float(min(max(level / self.length_unit.size, low), high))
        try:
            self.call(en.setnodevalue, int(tank) + 1, en.TANKLEVEL, wanted)
        except en.ToolkitError:  # the engine's own rounding has put a level that is on a limit outside it
            self.call(
                en.setnodevalue, int(tank) + 1, en.TANKLEVEL, wanted + 1e-10 * (low + high - 2 * wanted)
            )

    def flows(self, links: Iterable[int]) -> Floats:
        return self.link_values(links, en.FLOW) * self.flow_unit.size

    def outflows(self) -> Floats:
        """What leaves the pipes at each node: to consumers, or into a tank or reservoir."""
        return self.all_node_values(en.DEMAND) * self.flow_unit.size

    def pressures(self) -> Floats:
        """At each node, in metres of water."""
        return (self.all_node_values(en.HEAD) - self.all_node_values(en.ELEVATION)) * self.length_unit.size

    def cut_off(self) -> Bools:
        """The nodes that the engine serves by sucking water through a closed link."""
        return self.all_node_values(en.HEAD) * self.length_unit.size < _CUT_OFF

    def start(self) -> None:
        """Go to time 0 of a run with no end."""
        self.call(en.settimeparam, en.DURATION, _FOR_EVER)
        self.call(en.settimeparam, en.REPORTSTEP, _FOR_EVER)
        if self.call(en.getoption, en.UNBALANCED) < 0:  # "stop" would end the run without a word
            self.call(en.setoption, en.UNBALANCED, 10)
        if not self._started:
            self.call(en.openH)
        self.call(en.initH, en.INITFLOW)
        self._started, self.time = True, 0

    def solve(self) -> bool:
        """Find the flows for this moment. False if they did not settle to the model's accuracy."""
        try:
            self.call(en.runH)
        except en.ToolkitError as error:
            raise SolverError(str(error)) from None
        return bool(self.call(en.getstatistic, en.RELATIVEERROR) <= self.call(en.getoption, en.ACCURACY))

    def step(self, most: int) -> int:
        """Let the solved flows run. Returns the seconds taken: fewer if a tank fills or a control acts."""
        self.call(en.settimeparam, en.HYDSTEP, most)
        seconds: int = self.call(en.nextH)
        if seconds <= 0:
            raise SolverError("its clock has stopped")
        self.time += seconds
        return seconds

    def close(self) -> None:
        if self._project is not None:
            if self._started:
                self.call(en.closeH)
            self.call(en.deleteproject)
            self._project = None
            self._folder.cleanup()
