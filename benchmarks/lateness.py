"""How late a cycle starts at a 20 ms period, beside a loop that only sleeps until each deadline.

The two take turns in short rounds, because the load on a shared machine drifts.
"""

import asyncio
import time

import numpy as np

from benchmarks.live.service import running
from benchmarks.live.sites import demo
from benchmarks.table import duration, row

PERIOD, ROUNDS, SECONDS = 0.02, 10, 6


async def bare_loop():
    deadline, lateness = time.monotonic(), []
    for _ in range(round(SECONDS / PERIOD)):
        deadline += PERIOD
        await asyncio.sleep(deadline - time.monotonic())
        lateness.append(time.monotonic() - deadline)
    return lateness


def main():
    late, late_alone, missed = [], [], 0
    for _ in range(ROUNDS):
        with running(demo("20 ms")) as (_, service):
            before = service.reports_for(2)[-1]
            reports = service.reports_for(SECONDS - 1)
        late += [each for report in reports for each in report["lateness"]]
        missed += reports[-1]["overruns"] - before["overruns"]
        late_alone += asyncio.run(bare_loop())
    ours, bare = np.percentile(late, 99), np.percentile(late_alone, 99)
    peer, figure = (
        f"{duration(bare)}, a bare asyncio loop",
        f"{ours / bare:.2f} times; {missed} of {len(late) + missed} cycles missed",
    )
    row(
        "lateness at a 20 ms period, 99th percentile",
        duration(ours),
        peer,
        figure,
        "at most 2",
        ours <= 2 * bare,
    )


if __name__ == "__main__":
    main()
