"""A whole cycle of 1,000 tanks on 20 devices, beside bare pymodbus loops against the same devices."""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from urllib.parse import urlsplit

from pymodbus.client import AsyncModbusTcpClient

from benchmarks.live.service import running
from benchmarks.live.sites import region
from benchmarks.table import duration, row

PERIOD, SECONDS, RECORDED = 0.25, 30, 40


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


def main():
    with running(region()) as (plant, service):
        service.reports_for(5)
        first, *_, last = reports = service.reports_for(SECONDS)
        cycles = recorded_cycles(plant)
        service.stop()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            bare, _ = pool.submit(replay, plant.urls, cycles * 3).result()
            singly = {
                title: pool.submit(replay, plant.urls, [one_by_one(c, back) for c in cycles[:20]]).result()
                for title, back in (("one point at a time", True), ("the same with no read-back", False))
            }
    count, missed = last["cycles"] - first["cycles"], last["overruns"] - first["overruns"]
    ours = (last["cpu"] - first["cpu"]) / count
    length = median(each for report in reports for each in report["lengths"])
    requests = sum(len(each) for cycle in cycles for each in cycle.values()) / len(cycles)
    work = "a whole cycle, 1,000 tanks on 20 devices"
    peer = f"{duration(bare)}, bare pymodbus, the same {requests:.0f} requests"
    row(
        f"{work}: CPU time",
        duration(ours),
        peer,
        f"{ours / bare:.2f} times",
        "at most 1.5",
        ours <= 1.5 * bare,
    )
    row("the same: missed cycles at 250 ms", missed, "", f"{missed} of {count}", "none", not missed)
    for title, times in singly.items():
        for what, mine, theirs in zip(("CPU time", "elapsed time"), (ours, length), times, strict=True):
            peer, figure = f"{duration(theirs)}, {title}", f"{theirs / mine:.1f} times faster"
            row(f"the same: {what}", duration(mine), peer, figure, "at least 10", theirs >= 10 * mine)


if __name__ == "__main__":
    main()
