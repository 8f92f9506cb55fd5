"""One line, with the units on it, as a Modbus server.

pymodbus frames, decodes, checks and encodes. The connections are kept here rather than by its server classes,
because several faults are about connections: when they are accepted, heard, answered and closed.
"""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Callable, Sequence
from typing import cast

from pymodbus.datastore import ModbusServerContext
from pymodbus.exceptions import ModbusIOException
from pymodbus.framer import FramerAscii, FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.transport.serialtransport import create_serial_connection

from controller.site.endpoint import Endpoint
from plant_sim.devices.live import LivePlant, Request
from plant_sim.devices.unit import ILLEGAL_VALUE, NO_SUCH_UNIT, WRITES, Refused, Unheard, Unit

_FRAME_END = 0.1  # seconds of quiet after which the start of an RTU frame is taken for noise


class _Access:
    """What pymodbus takes for a datastore, for one request."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._written: list[int] = []

    async def async_setValues(self, _: int, function: int, address: int, values: Sequence[int]) -> None:
        self._written = list(values)
        self._unit.write(function, address, values)

    async def async_getValues(self, _: int, function: int, address: int, count: int = 1) -> list[int]:
        # Functions 5 and 6 ask for the value to echo, which is what was sent, whatever the device kept.
        return self._written or self._unit.read(function, address, count)


def _spoil_echo(reply: ModbusPDU, field: str) -> None:
    if field == "address":
        reply.address ^= 1
    else:
        reply.count += 1
        reply.registers = [word ^ 1 for word in reply.registers]
        reply.bits = [not bit for bit in reply.bits]


def _framer(url: Endpoint) -> FramerBase:
    return (FramerRTU if url.is_rtu else FramerAscii if url.has_checksum else FramerSocket)(DecodePDU(True))


def _spoil_checksum(frame: bytes, url: Endpoint) -> bytes:
    if url.is_rtu:
        return frame[:-1] + bytes([frame[-1] ^ 1])
    return frame[:-4] + b"%02X\r\n" % (int(frame[-4:-2], 16) ^ 1)


class _Conversation:
    """With one master: its bytes come in, and the units' replies go out through `send`."""

    def __init__(self, line: "Line", send: Callable[[bytes], None], opened: float) -> None:
        self._line, self._send, self._framer = line, send, line.framer
        self._buffer, self._number = b"", next(line.live.connections)
        self.opened = self.last_used = opened

    def hear(self, data: bytes) -> None:
        if self._line.echoes():
            self._send(data)
        now = time.monotonic()
        stale = self._line.url.is_rtu and now - self.last_used > _FRAME_END
        self._buffer, self.last_used = data if stale else self._buffer + data, now
        while self._buffer:
            try:
                used, request = self._framer.handleFrame(self._buffer, 0, 0)
            except ModbusIOException as error:
                used, request = error.used_len, ExceptionResponse(0, 0, error.dev_id, error.transaction_id)
                request.function_code = (error.fcode or 0) & 0x7F
            if request:
                task = asyncio.create_task(self._answer(request))
                self._line.tasks.add(task)
                task.add_done_callback(self._line.tasks.discard)
            if not used:
                self._buffer = self._buffer if len(self._buffer) <= self._framer.MAX_SIZE else b""
                return
            self._buffer = self._buffer[used:]

    async def _answer(self, request: ModbusPDU) -> None:
        unit = self._line.units.get(request.dev_id)
        try:
            if unit is None:
                raise Unheard if self._line.url.has_checksum else Refused(NO_SUCH_UNIT)
            reply = await self._ask(unit, request)
        except Refused as refusal:
            reply = ExceptionResponse(request.function_code, refusal.code)
        except Unheard:
            return
        reply.dev_id, reply.transaction_id = request.dev_id, request.transaction_id
        if unit:
            await self._reply(unit, request, reply)
        else:
            self._send(self._framer.buildFrame(reply))

    async def _reply(self, unit: Unit, request: ModbusPDU, reply: ModbusPDU) -> None:
        url = self._line.url
        if unit.fault("wrong_unit"):
            reply.dev_id = reply.dev_id % 255 + 1
        if unit.fault("wrong_transaction"):
            reply.transaction_id = (reply.transaction_id + 30_000) % 65535 + 1
        frame = self._framer.buildFrame(reply)
        if unit.fault("bad_checksum"):
            frame = _spoil_checksum(frame, url)
        if unit.fault("stray_byte"):
            frame = b"\0" + frame  # as when a driver turns on a line that has no bias resistors
        if unit.fault("line_speed"):
            count = len(request.registers or request.bits) or request.count
            registers = count / 16 if request.function_code in (1, 2, 15) else count
            await asyncio.sleep(unit.device.url.wire_time(registers))
        await unit.wait_to_reply(request.function_code, in_order=url.has_checksum)
        self._send(frame)
        if event := unit.fault("duplicate_reply"):
            await asyncio.sleep(event.delay or 0)
            self._send(frame)

    async def _ask(self, unit: Unit, request: ModbusPDU) -> ModbusPDU:
        live, function = self._line.live, request.function_code
        live.start(by_master=True)
        live.catch_up()
        values = tuple(map(int, request.registers or request.bits))
        count = len(values) or request.count
        live.requests.append(
            Request(live.plant.time, unit.name, function, request.address, count, values, self._number)
        )
        async with unit.attending(function, self.opened):
            if isinstance(request, ExceptionResponse):  # stands in for one that could not be decoded
                raise Refused(ILLEGAL_VALUE)
            reply = await request.datastore_update(cast(ModbusServerContext, _Access(unit)), request.dev_id)
        if function in WRITES and (event := unit.fault("wrong_echo")):
            _spoil_echo(reply, event.field)
        return reply


class _Connection(asyncio.Protocol):
    def __init__(self, line: "Line") -> None:
        self._line = line
        self.conversation = _Conversation(line, self._send, time.monotonic())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if self._line.accepts():
            self._line.connections.add(self)
        else:
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._line.connections.discard(self)

    def data_received(self, data: bytes) -> None:
        self.conversation.hear(data)

    def _send(self, data: bytes) -> None:
        if self in self._line.connections:
            self.transport.write(data)


class _Datagrams(asyncio.DatagramProtocol):
    """UDP has no connections, so each datagram stands alone."""

    def __init__(self, line: "Line") -> None:
        self._line = line

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        _Conversation(self._line, lambda reply: self._transport.sendto(reply, addr), -math.inf).hear(data)


class Line:
    def __init__(self, live: LivePlant, url: Endpoint, names: list[str]) -> None:
        """`url` is where it is served; `names` are the devices on it."""
        logging.getLogger("pymodbus.logging").disabled = True
        self.live, self.url = live, url
        self.units = {unit.device.unit_id: unit for unit in (Unit(live, name) for name in names)}
        self.framer = _framer(url)
        self.connections: set[_Connection] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None
        self._datagrams: asyncio.DatagramTransport | None = None

    def echoes(self) -> bool:
        units = self.units.values()
        return self.url.has_checksum and any(
            u.device.handle_local_echo or u.fault("local_echo") for u in units
        )

    async def listen(self, host: str, port: int, tls: ssl.SSLContext | None) -> int:
        """Gives the port, which is a free one if 0 was asked for."""
        loop = asyncio.get_running_loop()
        if self.url.scheme == "udp":
            self._datagrams, _ = await loop.create_datagram_endpoint(lambda: _Datagrams(self), (host, port))
            return int(self._datagrams.get_extra_info("sockname")[1])
        self._server = await loop.create_server(lambda: _Connection(self), host, port, ssl=tls)
        return int(self._server.sockets[0].getsockname()[1])

    async def attach(self) -> None:
        url = self.url
        await create_serial_connection(
            asyncio.get_running_loop(),
            lambda: _Connection(self),
            url.host,
            baudrate=url.baud,
            bytesize=url.data_bits,
            parity=url.parity,
            stopbits=url.stop_bits,
            timeout=0,
        )

    def _is_down(self) -> bool:
        """A gateway stays up while one of several units behind it reboots."""
        return self._server is not None and all(unit.fault("reboot") for unit in self.units.values())

    def accepts(self) -> bool:
        single = any(unit.fault("one_connection") for unit in self.units.values())
        return not (self._is_down() or (single and self.connections))

    def tend(self) -> None:
        """Do what the devices do unasked."""
        now, down = time.monotonic(), self._is_down()
        patience = min(
            filter(None, (unit.delay("closes_idle") for unit in self.units.values())), default=None
        )
        for connection in list(self.connections) if self._server else ():
            if down or (patience and now - connection.conversation.last_used > patience):
                self.connections.discard(connection)
                connection.transport.close()
        for unit in self.units.values():
            unit.let_lapse()

    def close(self) -> None:
        if self._server:
            self._server.close()
        if self._datagrams:
            self._datagrams.close()
        for task in self.tasks:
            task.cancel()
        for connection in list(self.connections):
            connection.transport.abort()
