"""A pair of instances under 200 faults at seeded random moments, judged by the devices' own record.

Usage: python -m benchmarks.standby [TRIALS]. Several pairs run side by side, each with an etcd of its own.
"""

import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.table import row
from tests.support import etcd
from tests.support.pairs import LEASE, PERIOD, TAKEOVER, WATCHDOG, Rig

PAIRS = 4
FAULTS = (
    "kill -9",
    "kill -9",
    "SIGSTOP",
    "SIGSTOP",
    "active cut from etcd",
    "standby cut from etcd",
    "etcd dead",
    "switch-over",
)


def suffer(rig, fault, seconds, active, standby):
    """Returns the moment of the fault, once it is over."""
    at = rig.plant.time
    if fault == "kill -9":
        active.kill()
        standby.wait_to_be("active")
        active.start()
    elif fault == "switch-over":
        assert active.post("switch-over").json() == {"saved": True}
    else:
        begin, end = {
            "SIGSTOP": (lambda: active.signal(signal.SIGSTOP), lambda: active.signal(signal.SIGCONT)),
            "active cut from etcd": (active.cut_from_etcd, lambda: active.cut_from_etcd(False)),
            "standby cut from etcd": (standby.cut_from_etcd, lambda: standby.cut_from_etcd(False)),
            "etcd dead": (rig.members[0].kill, rig.members[0].start),
        }[fault]
        begin()
        time.sleep(seconds)
        end()
    return at


def trial(rig, seed):
    chance, (active, standby) = random.Random(seed), rig.paired()
    fault, flow = FAULTS[seed % len(FAULTS)], round(chance.uniform(0.001, 0.009), 6)
    time.sleep(chance.uniform(0, 1))
    saved = active.post("mode", links=["spare"], mode="manual", flow=flow).json().get("saved")
    time.sleep(chance.choice([0, chance.uniform(0, 2 * PERIOD)]))
    trips, writer = sum(rig.plant.watchdog_trips.values()), rig.writes()[-1].connection
    since = rig.plant.time
    at = suffer(rig, fault, chance.uniform(0.5, 2.5) * LEASE, active, standby)
    now_active, _ = rig.paired()
    rig.wait_for_writes(2 * PERIOD)
    others = [each.time for each in rig.writes(at) if each.connection > writer + 1]
    return fault, {
        "takeover": others[0] - at if now_active is standby and others else None,
        "silence": rig.longest_silence(since),
        "watchdog trips": sum(rig.plant.watchdog_trips.values()) - trips,
        "late requests": len(rig.late_writes(since)),
        "pump starts and stops": rig.switchings(since),
        "confirmed": bool(saved),
        "confirmed commands lost": bool(saved)
        and now_active.state()["links"]["spare"]["manual_flow"] != flow,
    }


def one_pair(seeds):
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        active, _ = rig.start()
        active.wait_for(lambda: rig.plant.flows["wells"])
        return [trial(rig, seed) for seed in seeds], len(rig.plant.crossings)


def main():
    if etcd.MISSING:
        sys.exit(f"standby: {etcd.MISSING}")
    seeds = list(range(int(sys.argv[1]) if sys.argv[1:] else 200))
    random.Random(0).shuffle(seeds)
    with ThreadPoolExecutor(PAIRS) as pool:
        runs, crossed = zip(*pool.map(one_pair, [seeds[n::PAIRS] for n in range(PAIRS)]), strict=True)
    by_fault = defaultdict(list)
    for fault, result in (each for run in runs for each in run):
        by_fault[fault].append(result)
    for fault, results in sorted(by_fault.items()):
        times = [each["takeover"] for each in results if each["takeover"]]
        silence = max(each["silence"] for each in results)
        took = f"{len(times)} takeovers" + (
            f", median {median(times):.2f} s, longest {max(times):.2f} s" if times else ""
        )
        met = max(times, default=0) <= TAKEOVER and silence < WATCHDOG
        row(
            f"{fault}, {len(results)} times",
            took,
            "",
            f"no write for at most {silence:.2f} s",
            f"{TAKEOVER} s",
            met,
        )
    results = [each for results in by_fault.values() for each in results]
    confirmed = f"{sum(each['confirmed'] for each in results)} commands confirmed"
    for name in ("watchdog trips", "pump starts and stops", "confirmed commands lost"):
        count = sum(each[name] for each in results)
        row(
            f"{name} in {len(results)} faults",
            count,
            confirmed * ("commands" in name),
            count,
            "none",
            not count,
        )
    late = [each["late requests"] for each in results]
    row(
        "requests of a replaced instance",
        sum(late),
        "",
        f"at most {max(late)} in a fault",
        "1",
        max(late) <= 1,
    )
    row("limits crossed", sum(crossed), "", sum(crossed), "none", not sum(crossed))


if __name__ == "__main__":
    main()
