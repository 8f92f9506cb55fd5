"""How a pair stands, in words for the console and the alarms."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.site.operations import AlarmKind
from controller.standby.plant_digest import differences
from controller.standby.records import Member
from controller.standby.store import Roll


@dataclass(frozen=True, kw_only=True)
class Facts:
    active: bool
    other: Member | None
    """As last heard of."""
    roll: Roll | None
    """None unless it is recent."""
    plant: Mapping[str, str]
    differing: list[str]
    etcd_fault: str
    write_fault: str
    unattended: bool
    counters: str
    slow_lease: int | None


@dataclass(frozen=True, kw_only=True)
class PairView:
    other_console: str | None
    why_no_switch: str | None
    """Why the active instance cannot hand over now, if it cannot."""
    troubles: dict[AlarmKind, str]


def _differ(tables: list[str]) -> str:
    return f"the two site files differ in {', '.join(tables)}; give both machines the same, and reload each"


def unfitness(plant: Mapping[str, str], other: Member) -> str | None:
    if tables := differences(plant, other.plant):
        return _differ(tables)
    if not other.willing:
        return "the other instance is stopping"
    return "the other instance reaches none of the devices" if other.reaches is False else None


def _why_no_successor(facts: Facts) -> str | None:
    if facts.roll is None:
        return "etcd does not answer"
    if facts.roll.is_later_release:
        return "the other instance is of a release that this one cannot pair with; upgrade this one"
    reasons = [unfitness(facts.plant, other) for other in facts.roll.others]
    return None if None in reasons else next(iter(reasons), "no other instance is in touch with etcd")


def _of_active(facts: Facts) -> dict[AlarmKind, str]:
    found: dict[AlarmKind, str] = {}
    if fault := facts.etcd_fault or facts.write_fault:
        outcome = "Control goes on, but the standby does not get new commands"
        found["etcd_lost"] = f"etcd lost: {fault}. {outcome}"
    if facts.roll and (why := _why_no_successor(facts)):
        found["no_standby"] = f"No standby: {why}"
    elif facts.slow_lease:
        found["no_standby"] = (
            f"The standby may be too late: etcd grants no lease under {facts.slow_lease} s. "
            "Shorten its election timeout, or lengthen standby.lease"
        )
    return found


def _of_standby(facts: Facts) -> dict[AlarmKind, str]:
    found: dict[AlarmKind, str] = {}
    if facts.etcd_fault:
        found["etcd_lost"] = f"etcd lost: {facts.etcd_fault}. This instance cannot take over"
    if facts.differing:
        found["no_standby"] = f"This instance will not take over: {_differ(facts.differing)}"
    elif facts.roll and facts.roll.is_later_release:
        found["no_standby"] = "This instance will not take over: etcd has records of a later release"
    if facts.unattended:
        causes = (
            facts.counters,
            facts.etcd_fault and f"etcd does not answer ({facts.etcd_fault})",
            "no_standby" in found and "this one cannot pair",
        )
        why = ", and ".join(str(cause) for cause in causes if cause) or "this one cannot take over"
        found["no_active"] = f"No instance is known to be in control: {why}"
    return found


def describe(facts: Facts) -> PairView:
    return PairView(
        other_console=facts.other.console if facts.other else None,
        why_no_switch=_why_no_successor(facts) if facts.active else "this instance is the standby",
        troubles=_of_active(facts) if facts.active else _of_standby(facts),
    )
