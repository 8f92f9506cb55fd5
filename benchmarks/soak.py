"""Twenty minutes at a 20 ms period, with a fault every few seconds. An argument gives other minutes."""

import random
import signal
import sys
import time

from benchmarks.live.service import running
from benchmarks.live.sites import demo
from benchmarks.memory import browse
from benchmarks.table import row

DEVICE_FAULTS = ("silent", "late", "reboot", "exception", "short_reply", "wrong_echo", "ignores_writes")
SENSOR_FAULTS = ("sensor_stuck", "sensor_invalid", "sensor_out_of_range")
PARTS = 12
FLAT = 2.0  # MB


def calm_report(plant, service):
    plant.clear()
    return service.reports_for(4)[-1]


def abuse(plant, service, site, seconds, chance):
    faults, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        kind = chance.choice(DEVICE_FAULTS + SENSOR_FAULTS)
        key, table = ("device", "devices") if kind in DEVICE_FAULTS else ("tank", "tanks")
        plant.inject(
            kind, duration=f"{chance.uniform(0.1, 2.5):.2f} s", **{key: chance.choice([*site[table]])}
        )
        browse(service)
        faults += 1
        if faults % 20 == 0:
            service.popen.send_signal(signal.SIGHUP)
        time.sleep(3)
    return faults


def main(minutes=20.0):
    site, chance = demo("20 ms"), random.Random(1)
    with running(site) as (plant, service):
        faults, reports = 0, []
        for part in range(1, PARTS + 1):
            faults += abuse(plant, service, site, minutes * 60 / PARTS, chance)
            reports.append(now := calm_report(plant, service))
            sizes = f"{now['memory'] / 1e6:.2f} MB resident, {now['heap'] / 1e6:.2f} MB of heap in use"
            print(f"minute {minutes * part / PARTS:g}: {sizes}, {now['objects']:,} objects", file=sys.stderr)
    early, late = reports[PARTS // 4 - 1], reports[-1]
    grown = (late["memory"] - early["memory"]) / 1e6
    work = f"soak: {minutes:g} minutes at 20 ms, {faults} faults, {len(service.events('reloaded'))} reloads"
    ours = "; ".join(
        f"{early[key] / scale:.{digits}f} to {late[key] / scale:.{digits}f} {unit}"
        for key, scale, digits, unit in (
            ("memory", 1e6, 1, "MB"),
            ("files", 1, 0, "files"),
            ("tasks", 1, 0, "tasks"),
        )
    )
    figure = f"{grown:+.1f} MB; {late['overruns']} of {late['cycles']} cycles missed"
    tight = late["files"] <= early["files"] and late["tasks"] <= early["tasks"]
    row(
        work,
        ours,
        "itself, after the first quarter",
        figure,
        f"within {FLAT:g} MB, no leak",
        grown <= FLAT and tight,
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
