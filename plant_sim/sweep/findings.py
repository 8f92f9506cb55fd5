"""The sweep itself: learn, try each fault, and blame on it only what does not happen without it."""

import math
from contextlib import closing
from dataclasses import dataclass, replace

from controller.site.model import Site
from plant_sim.sweep.alarm_watch import RaisedAlarm
from plant_sim.sweep.forks import Progress, cores
from plant_sim.sweep.rehearsal import Harm, Rehearsal, Stretch
from plant_sim.sweep.remedies import Remedies, Remedy
from plant_sim.sweep.single_faults import SingleFault, single_faults

LEARNING, DURATION = 3 * 86400.0, 86400.0


@dataclass(frozen=True, kw_only=True)
class Finding:
    fault: SingleFault
    harms: list[Harm]
    first_alarm: RaisedAlarm | None
    most_alarms: int
    """In any ten minutes."""
    failure: str | None
    """Why an EPANET model's results cannot be trusted."""
    remedies: list[Remedy]

    @property
    def harmful(self) -> bool:
        return bool(self.harms or self.failure)

    def volume(self, way: str) -> float:
        return sum((harm.volume for harm in self.harms if harm.way == way), 0.0)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    site: Site
    learning: float
    duration: float
    notes: list[str]
    without_fault: list[Harm]
    """With times from the start of the learning."""
    failure: str | None
    """Why an EPANET model's results cannot be trusted even without a fault. No fault is then judged."""
    findings: list[Finding]
    """Worst first."""

    @property
    def passed(self) -> bool:
        return not (self.without_fault or self.failure or any(each.harmful for each in self.findings))


def _finding(fault: SingleFault, tried: Stretch, healthy: Stretch, remedies: Remedies) -> Finding:
    anyway = {(harm.tank, harm.way) for harm in healthy.harms}
    usual = {(alarm.kind, alarm.subject) for alarm in healthy.alarms}
    harms = [harm for harm in tried.harms if (harm.tank, harm.way) not in anyway]
    return Finding(
        fault=fault,
        harms=harms,
        first_alarm=next((alarm for alarm in tried.alarms if (alarm.kind, alarm.subject) not in usual), None),
        most_alarms=tried.most_alarms,
        failure=tried.failure,
        remedies=remedies.of(fault, harms) if harms or tried.failure else [],
    )


def _rank(finding: Finding) -> tuple[float, ...]:
    """Harm comes first, the sooner and the greater the worse; then the faults that go longest unnoticed."""
    harms, alarm = finding.harms, finding.first_alarm
    after, volume = harms[0].after if harms else math.inf, sum(harm.volume for harm in harms)
    return not finding.harmful, after, -volume, -(alarm.time if alarm else math.inf)


def _together(learnt: Stretch, healthy: Stretch, learning: float) -> list[Harm]:
    found = {(harm.tank, harm.way): harm for harm in learnt.harms}
    for harm in healthy.harms:
        first = found.get((harm.tank, harm.way), replace(harm, after=learning + harm.after, volume=0.0))
        found[harm.tank, harm.way] = replace(first, volume=first.volume + harm.volume)
    return list(found.values())


def sweep(site: Site, progress: Progress, learning: float = LEARNING, duration: float = DURATION) -> Sweep:
    faults = list(single_faults(site))
    alone = learning / (learning + duration * math.ceil((len(faults) + 1) / cores()))
    with closing(Rehearsal(site)) as rehearsal:
        learnt = rehearsal.run(learning, lambda share: progress(share * alone))
        events = [None, *(fault.event(site) for fault in faults if not learnt.failure)]
        healthy, *tried = rehearsal.try_each(
            events, duration, lambda share: progress(alone + share * (1 - alone))
        )
    failure, remedies = learnt.failure or healthy.failure, Remedies(site, healthy.flows, duration)
    pairs = () if failure else zip(faults, tried, strict=True)
    return Sweep(
        site=site,
        learning=learning,
        duration=duration,
        notes=rehearsal.plant.notes,
        without_fault=_together(learnt, healthy, learning),
        failure=failure,
        findings=sorted((_finding(fault, each, healthy, remedies) for fault, each in pairs), key=_rank),
    )
