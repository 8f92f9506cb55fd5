"""A sweep as JSON, in SI units. docs/single-faults.md gives the format."""

from dataclasses import asdict
from typing import Any

from plant_sim.sweep.findings import Finding, Sweep

FORMAT = 1


def _finding(finding: Finding) -> dict[str, Any]:
    alarm = finding.first_alarm
    return {
        "fault": finding.fault.title,
        "event": finding.fault.keys,
        "harms": [asdict(harm) for harm in finding.harms],
        "unserved": finding.volume("dry"),
        "lost": finding.volume("spill"),
        "first_alarm": alarm
        and {"after": alarm.time, "kind": alarm.kind, "subject": alarm.subject, "message": alarm.message},
        "most_alarms": finding.most_alarms,
        "model_failure": finding.failure,
        "remedies": [asdict(remedy) for remedy in finding.remedies],
    }


def as_data(sweep: Sweep) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "site": sweep.site.name,
        "passed": sweep.passed,
        "learning": sweep.learning,
        "duration": sweep.duration,
        "notes": sweep.notes,
        "without_fault": [asdict(harm) for harm in sweep.without_fault],
        "model_failure": sweep.failure,
        "faults": [_finding(finding) for finding in sweep.findings],
    }
