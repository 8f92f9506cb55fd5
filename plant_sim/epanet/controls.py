"""Who switches a link: the model's controls, rules and speed patterns, or we do."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine

# A setting is a pump's speed, an FCV's flow, a PCV's opening, or the pressure that a PRV lets through: more
# passes more water, and 0 passes none. For these it is the other way round, and 0 holds nothing back: a TCV's
# loss coefficient, a PBV's loss of pressure, and the pressure that a PSV keeps behind it.
_HOLDS_BACK = (en.TCV, en.PBV, en.PSV)
_OPEN_OR_CLOSED = (en.PIPE, en.GPV)  # the toolkit takes their setting for a roughness, or a curve's number


@dataclass(frozen=True)
class _Order:
    """One control, rule action or speed pattern, as it bears on one link."""

    setting: float | None
    """The speed or valve setting that it gives, SET_OPEN for fully open, or None if it closes the link."""
    cause: object
    """Equal for orders that are given together."""
    suspend: Callable[[], object]
    resume: Callable[[], object]


class Controls:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._orders: dict[int, list[_Order]] = defaultdict(list)
        self._given: dict[int, float | None] = {}
        self._follower: Callable[[int, float | None], None] = lambda link, setting: None
        self._read_controls()
        self._read_rules()
        self._read_patterns()
        self.operated = frozenset(self._orders)
        """The links that the model itself switches."""

    def _add(
        self,
        link: int,
        setting: float,
        cause: object,
        suspend: Callable[[], object],
        resume: Callable[[], object],
    ) -> None:
        self._orders[link].append(_Order(self._meaning(link, setting), cause, suspend, resume))

    def _meaning(self, link: int, setting: float) -> float | None:
        kind = self._engine.link_types[link]
        if setting == en.SET_CLOSED or (setting == 0 and kind not in _HOLDS_BACK):
            return None
        if kind == en.PUMP and setting == en.SET_OPEN:
            return 1.0
        return en.SET_OPEN if kind in _OPEN_OR_CLOSED else setting

    def _read_controls(self) -> None:
        engine, call = self._engine, self._engine.call
        lines = [line for line in engine.text.lines if line.is_data_of("CONTROL")]
        for number in range(1, call(en.getcount, en.CONTROLCOUNT) + 1):
            kind, link, setting, node, level = call(en.getcontrol, number)
            if (
                engine.link_types[link - 1] == en.GPV
            ):  # the toolkit gives its curve, whatever the control does
                opens = lines[number - 1].words[2].upper().startswith("OPEN")
                setting = en.SET_OPEN if opens else en.SET_CLOSED
            # A disabled control still acts on a junction's pressure; one on link 0 does nothing.
            if call(en.getcontrolenabled, number) or (node and engine.node_types[node - 1] == en.JUNCTION):
                put = partial(call, en.setcontrol, number, kind)
                suspend, resume = (partial(put, on, setting, node, level) for on in (0, link))
                self._add(link - 1, setting, (kind, node, level), suspend, resume)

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
                    if status == en.R_IS_ACTIVE:  # the engine does nothing on it
                        continue
                    # The rule's actions on other links go on; one with no status and no setting does nothing.
                    change = partial(call, put, rule, action, link)
                    gives = {en.R_IS_OPEN: en.SET_OPEN, en.R_IS_CLOSED: en.SET_CLOSED}.get(status, setting)
                    self._add(
                        link - 1,
                        gives,
                        (rule, get),
                        partial(change, -1, en.MISSING),
                        partial(change, status, setting),
                    )

    def _read_patterns(self) -> None:
        engine = self._engine
        for pump in (engine.link_types == en.PUMP).nonzero()[0].tolist():
            if pattern := int(engine.link_values([pump], en.LINKPATTERN)[0]):
                steps = range(1, engine.call(en.getpatternlen, pattern) + 1)
                speed = max(engine.call(en.getpatternvalue, pattern, step) for step in steps)
                put = partial(engine.set_link, pump, en.LINKPATTERN)
                self._add(pump, speed, pattern, partial(put, 0), partial(put, pattern))

    def closes(self, link: int) -> bool:
        """Whether the model itself ever closes the link."""
        return any(order.setting is None for order in self._orders.get(link, ()))

    def opposes(self, link: int, other: int) -> bool:
        """Whether the model only ever closes `link` as it opens `other`, and the other way round."""
        own, others = (
            {(order.cause, (order.setting is None) == first) for order in self._orders.get(one, ())}
            for one, first in ((link, True), (other, False))
        )
        return self.closes(link) and own <= others

    def working_setting(self, link: int) -> float:
        """Of the model's own speeds or settings for the link, that which passes most water; or SET_OPEN."""
        kind = self._engine.link_types[link]
        settings = [order.setting for order in self._orders.get(link, ()) if order.setting is not None]
        if settings:
            return min(settings) if kind in _HOLDS_BACK and en.SET_OPEN not in settings else max(settings)
        status, initial = (
            self._engine.link_values([link], code)[0] for code in (en.INITSTATUS, en.INITSETTING)
        )
        setting = None if status == en.OPEN and kind != en.PUMP else self._meaning(link, float(initial))
        if setting is None:
            return 1.0 if kind == en.PUMP else en.SET_OPEN
        return setting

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
        self._follower(link, setting)
        if setting is None:
            self._engine.set_link(link, en.STATUS, en.CLOSED)
        elif setting == en.SET_OPEN or self._engine.link_types[link] in _OPEN_OR_CLOSED:
            self._engine.set_link(link, en.STATUS, en.OPEN)
        else:
            self._engine.set_link(link, en.SETTING, setting)

    def after_restart(self) -> None:
        """The engine has put every link back to how the model begins."""
        self._given = dict.fromkeys(self._given, float("nan"))

    def follow(self, follower: Callable[[int, float | None], None]) -> None:
        """It is told what each link that we have taken is set to, now and at every change."""
        self._follower = follower
        for link, setting in self._given.items():
            follower(link, setting)

    def release(self, link: int) -> None:
        """Hand the link back to the model."""
        if link in self._given:
            del self._given[link]
            for order in self._orders.get(link, ()):
                order.resume()
