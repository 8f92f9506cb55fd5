"""Who switches a link: the model's controls, rules and speed patterns, or we do."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine


@dataclass(frozen=True)
class _Order:
    """One control, rule action or speed pattern, as it bears on one link."""

    setting: float | None
    """The speed or valve setting that it gives, SET_OPEN for fully open, or None if it closes the link."""
    suspend: Callable[[], object]
    resume: Callable[[], object]


class Controls:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._orders: dict[int, list[_Order]] = defaultdict(list)
        self._given: dict[int, float | None] = {}
        self._read_controls()
        self._read_rules()
        self._read_patterns()
        self.operated = frozenset(self._orders)
        """The links that the model itself switches."""

    def _add(
        self, link: int, setting: float, suspend: Callable[[], object], resume: Callable[[], object]
    ) -> None:
        stops = setting == en.SET_CLOSED or (setting == 0 and self._engine.link_types[link] != en.TCV)
        self._orders[link].append(_Order(None if stops else setting, suspend, resume))

    def _read_controls(self) -> None:
        call = self._engine.call
        for number in range(1, call(en.getcount, en.CONTROLCOUNT) + 1):
            if call(en.getcontrolenabled, number):
                kind, link, setting, node, level = call(en.getcontrol, number)
                if self._engine.link_types[link - 1] == en.GPV:  # the toolkit cannot write its controls back
                    suspend, resume = (partial(call, en.setcontrolenabled, number, on) for on in (0, 1))
                else:  # a disabled control still acts on a junction's pressure; one on link 0 does nothing
                    put = partial(call, en.setcontrol, number, kind)
                    suspend, resume = (partial(put, on, setting, node, level) for on in (0, link))
                self._add(link - 1, setting, suspend, resume)

    def _read_rules(self) -> None:
        call = self._engine.call
        for rule in range(1, call(en.getcount, en.RULECOUNT) + 1):
            if not call(en.getruleenabled, rule):
                continue
            _, thens, elses, _ = call(en.getrule, rule)
            branches = (
                (thens, en.getthenaction, en.setthenaction),
                (elses, en.getelseaction, en.setelseaction),
            )
            for count, get, put in branches:
                for action in range(1, count + 1):
                    link, status, setting = call(get, rule, action)
                    # The rule's actions on other links go on; one with no status and no setting does nothing.
                    change = partial(call, put, rule, action, link)
                    gives = {en.R_IS_OPEN: en.SET_OPEN, en.R_IS_CLOSED: en.SET_CLOSED}.get(status, setting)
                    self._add(
                        link - 1, gives, partial(change, -1, en.MISSING), partial(change, status, setting)
                    )

    def _read_patterns(self) -> None:
        engine = self._engine
        for pump in (engine.link_types == en.PUMP).nonzero()[0].tolist():
            if pattern := int(engine.link_values([pump], en.LINKPATTERN)[0]):
                steps = range(1, engine.call(en.getpatternlen, pattern) + 1)
                speed = max(engine.call(en.getpatternvalue, pattern, step) for step in steps)
                put = partial(engine.set_link, pump, en.LINKPATTERN)
                self._add(pump, speed, partial(put, 0), partial(put, pattern))

    def closes(self, link: int) -> bool:
        """Whether the model itself ever closes the link."""
        return any(order.setting is None for order in self._orders.get(link, ()))

    def working_setting(self, link: int) -> float:
        """The highest speed or setting that the model itself gives the link; SET_OPEN for an open valve."""
        is_pump = self._engine.link_types[link] == en.PUMP
        given = [order.setting for order in self._orders.get(link, ()) if order.setting is not None]
        settings = [1.0 if is_pump and setting == en.SET_OPEN else setting for setting in given]
        status, initial = (
            self._engine.link_values([link], code)[0] for code in (en.INITSTATUS, en.INITSETTING)
        )
        if is_pump:
            return max(settings, default=float(initial) or 1.0)
        return max(settings, default=float(en.SET_OPEN if status == en.OPEN else initial))

    def take(self, link: int) -> None:
        """From now on the model leaves the link as it is."""
        if link not in self._given:
            self._given[link] = float("nan")
            for order in self._orders.get(link, ()):
                order.suspend()

    def give(self, link: int, setting: float | None) -> None:
        """Take the link, and run it at `setting`, or close it for None."""
        self.take(link)
        if setting == self._given[link]:  # setting it again would reset a pump's flow in mid-run
            return
        self._given[link] = setting
        if setting is None:
            self._engine.set_link(link, en.STATUS, en.CLOSED)
        elif setting == en.SET_OPEN or self._engine.link_types[link] == en.GPV:
            self._engine.set_link(link, en.STATUS, en.OPEN)
        else:
            self._engine.set_link(link, en.SETTING, setting)

    def release(self, link: int) -> None:
        """Hand the link back to the model."""
        if link in self._given:
            del self._given[link]
            for order in self._orders.get(link, ()):
                order.resume()
