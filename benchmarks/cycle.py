"""A whole cycle of 1,000 tanks on 20 devices, beside bare pymodbus loops against the same devices.

The speed of a shared machine drifts, so the service and its peers take turns in several short rounds.
"""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from urllib.parse import urlsplit

import numpy as np
from pymodbus.client import AsyncModbusTcpClient

from benchmarks.live.service import running
from benchmarks.live.sites import region
from benchmarks.table import duration, row

PERIOD, ROUNDS, SECONDS, RECORDED = 0.25, 7, 10, 36
SINGLY = {"one point at a time": True, "the same with no read-back": False}


async def _replay(urls, cycles):
    clients = {name: AsyncModbusTcpClient("127.0.0.1", port=urlsplit(url).port) for name, url in urls.items()}
    for client in clients.values():
        await client.connect()

    async def device(client, requests):
        for function, address, count, values in requests:
            if function == 16:
                reply = await client.write_registers(address, list(values))
            else:
                read = client.read_input_registers if function == 4 else client.read_holding_registers
                reply = await read(address, count=count)
            assert not reply.isError()

    cpu, lengths = time.process_time(), []
    for cycle in cycles:
        began = time.monotonic()
        await asyncio.gather(*(device(clients[name], requests) for name, requests in cycle.items()))
        lengths.append(time.monotonic() - began)
        await asyncio.sleep(PERIOD - lengths[-1])
    return (time.process_time() - cpu) / len(cycles), median(lengths)


def replay(urls, cycles):
    """CPU time and length of a cycle that does nothing but make these requests, the devices side by side."""
    return asyncio.run(_replay(urls, cycles))


def recorded_cycles(plant):
    """The service's last whole cycles: on each device, one begins with the read of its levels."""
    runs = {name: [[]] for name in plant.urls}
    for request in plant.requests:
        if request.function == 4:
            runs[request.device].append([])
        runs[request.device][-1].append((request.function, request.address, request.count, request.values))
    return [{name: run[number] for name, run in runs.items()} for number in range(-RECORDED - 1, -1)]


def one_by_one(cycle, read_back):
    """Each point that the cycle reads or writes, once and in a request of its own."""
    single = {}
    for name, requests in cycle.items():
        points = {
            (function, address + n): (function, address + n, 1, values[n : n + 1])
            for function, address, count, values in requests
            for n in range(count * (function != 3 or read_back))
        }
        single[name] = list(points.values())
    return single


def one_round(pool):
    """The CPU time and length of a cycle, by who made it; and the cycles run, missed, and their requests."""
    with running(region()) as (plant, service):
        service.reports_for(5)
        first, *_, last = reports = service.reports_for(SECONDS)
        cycles = recorded_cycles(plant)
        service.stop()
        count, missed = last["cycles"] - first["cycles"], last["overruns"] - first["overruns"]
        length = median(each for report in reports for each in report["lengths"])
        times = {"ours": ((last["cpu"] - first["cpu"]) / count, length)}
        times["bare"] = pool.submit(replay, plant.urls, cycles).result()
        for title, back in SINGLY.items():
            times[title] = pool.submit(replay, plant.urls, [one_by_one(c, back) for c in cycles[:8]]).result()
    requests = sum(len(each) for cycle in cycles for each in cycle.values()) / len(cycles)
    return times, count, missed, requests


def spread(ratios, digits):
    return f"{median(ratios):.{digits}f} times ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})"


def main():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rounds, counts, misses, requests = zip(*(one_round(pool) for _ in range(ROUNDS)), strict=True)
    times = {who: np.array([each[who] for each in rounds]).T for who in rounds[0]}
    ours, bare, missed = times["ours"][0], times["bare"][0], sum(misses)
    row(
        "a whole cycle, 1,000 tanks on 20 devices: CPU time",
        duration(median(ours)),
        f"{duration(median(bare))}, bare pymodbus, the same {median(requests):.0f} requests",
        spread(ours / bare, 2),
        "at most 1.5",
        median(ours / bare) <= 1.5,
    )
    row("the same: missed cycles at 250 ms", missed, "", f"{missed} of {sum(counts)}", "none", not missed)
    for title in SINGLY:
        for what, mine, theirs in zip(("CPU time", "elapsed time"), times["ours"], times[title], strict=True):
            peer, figure = f"{duration(median(theirs))}, {title}", f"faster by {spread(theirs / mine, 1)}"
            met = median(theirs / mine) >= 10
            row(f"the same: {what}", duration(median(mine)), peer, figure, "at least 10", met)


if __name__ == "__main__":
    main()
