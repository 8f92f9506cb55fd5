"""How late a cycle starts at a 20 ms period, beside a loop that only sleeps until each deadline."""

import asyncio
import time

import numpy as np

from benchmarks.live.service import running
from benchmarks.live.sites import demo
from benchmarks.table import duration, row

PERIOD, SECONDS = 0.02, 40


async def bare_loop():
    deadline, lateness = time.monotonic(), []
    for _ in range(round(SECONDS / PERIOD)):
        deadline += PERIOD
        await asyncio.sleep(deadline - time.monotonic())
        lateness.append(time.monotonic() - deadline)
    return lateness


def main():
    with running(demo("20 ms")) as (_, service):
        service.reports_for(3)
        reports = service.reports_for(SECONDS)
    ours = np.percentile([each for report in reports for each in report["lateness"]], 99)
    bare = np.percentile(asyncio.run(bare_loop()), 99)
    missed = reports[-1]["overruns"] - reports[0]["overruns"]
    peer, figure = (
        f"{duration(bare)}, a bare asyncio loop",
        f"{ours / bare:.2f} times; {missed} cycles missed",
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
