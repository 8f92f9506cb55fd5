"""The bus against a bare socket that answers as no well-behaved server would."""

import asyncio
import random
import struct
from contextlib import asynccontextmanager, suppress

import pytest

from controller.modbus.bus import DeviceError, open_buses
from controller.site.points import Address
from tests.plant_sim.devices.wire import rtu, words
from tests.support import sites


@asynccontextmanager
async def bus_to(handle, scheme, patience):
    """Gives a function that reads one input register."""

    async def quietly(reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            await handle(reader, writer)
        writer.close()

    async with await asyncio.start_server(quietly, "127.0.0.1", 0) as server:
        url = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        site = sites.parsed(sites.steady(url=url, timeout=patience))
        bus = open_buses(site)["plc"]
        try:
            yield lambda number: bus.read(site.devices["plc"], Address("input", number), 1)
        finally:
            bus.close()


class Gateway:
    """One RTU unit that answers in order, however late, on whichever connection is open by then."""

    def __init__(self, delay, other_functions):
        self.queue, self.delay, self.other_functions = asyncio.Queue(), delay, other_functions

    async def handle(self, reader, writer):
        self.writer = writer
        while True:
            self.queue.put_nowait(struct.unpack(">BBH", (await reader.readexactly(8))[:4]))

    async def answer(self):
        while True:
            unit, function, number = await self.queue.get()
            if (delay := self.delay()) is None or (function != 4 and self.other_functions == "ignored"):
                continue
            await asyncio.sleep(delay)
            data, refusal = words(number, function=function), bytes([function | 0x80, 1])
            self.writer.write(rtu(unit, data if function == 4 or self.other_functions == "read" else refusal))


async def answers_from(gateway, count):
    found = []
    async with bus_to(gateway.handle, "rtu+tcp", "20 ms") as read:
        unit = asyncio.create_task(gateway.answer())
        while len(found) < count:
            with suppress(DeviceError):
                found.append(int((await read(len(found)))[0]))
        unit.cancel()
    return found


@pytest.mark.parametrize("other_functions", ["read", "refused"])
def test_no_run_of_late_and_lost_rtu_replies_gives_another_registers_value(other_functions):
    chance = random.Random(2)
    gateway = Gateway(lambda: chance.choice([0] * 8 + [None, 0.025, 0.045, 0.07]), other_functions)
    assert asyncio.run(answers_from(gateway, 60)) == list(range(60))


def test_an_rtu_unit_that_ignores_unknown_functions_is_read_again_after_a_lost_frame():
    delays = iter([0, None])
    assert asyncio.run(answers_from(Gateway(lambda: next(delays, 0), "ignored"), 4)) == [0, 1, 2, 3]


@pytest.mark.parametrize("body", [b"\x04", b"\x84", b"\x63\x00\x00"])
def test_a_garbled_reply_is_a_device_error_and_logs_nothing(body, caplog):
    async def handle(reader, writer):
        request = await reader.readexactly(12)
        writer.write(request[:4] + struct.pack(">HB", len(body) + 1, 1) + body)
        await reader.read()

    async def run():
        async with bus_to(handle, "tcp", "500 ms") as read:
            await read(0)

    with pytest.raises(DeviceError):
        asyncio.run(run())
    assert caplog.records == []


def test_a_connection_that_a_firewall_forgot_is_replaced(monkeypatch):
    monkeypatch.setattr("controller.modbus.bus._IDLE", 0.0)

    async def handle(reader, writer):
        writer.write((await reader.readexactly(12))[:4] + struct.pack(">HBBBH", 5, 1, 4, 2, 7))
        await reader.read()

    async def run():
        async with bus_to(handle, "tcp", "500 ms") as read:
            return [int((await read(0))[0]) for _ in range(2)]

    assert asyncio.run(run()) == [7, 7]
