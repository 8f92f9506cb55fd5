"""One connection, shared by the units on it, that gives a checked answer or a DeviceError.

pymodbus frames the requests. What it leaves to its caller is done here: lengths and echoes are checked,
requests are paced, a timeout is never retried, and a late reply is never taken for a later request's answer.
"""

import asyncio
import logging
import math
import os
import ssl
import struct
import termios
import time
from collections import defaultdict
from typing import TypeAlias

from pymodbus import FramerType
from pymodbus.client import (
    AsyncModbusSerialClient,
    AsyncModbusTcpClient,
    AsyncModbusTlsClient,
    ModbusBaseClient,
)
from pymodbus.exceptions import ModbusException, ModbusIOException
from pymodbus.pdu import ModbusPDU

from controller.arrays import Words
from controller.modbus import messages
from controller.modbus.backlog import Backlog
from controller.modbus.tls import tls_context
from controller.site.model import Device, Site
from controller.site.points import Address

Action: TypeAlias = tuple[str, Address]

_IDLE = 1.5  # seconds without traffic after which a failure may be the connection's alone
_FAULTS = (ModbusException, OSError, termios.error, struct.error, ValueError)
_EXCEPTIONS = {
    1: "illegal function", 2: "illegal data address", 3: "illegal data value", 4: "device failure",
    5: "acknowledge", 6: "device busy", 8: "memory parity error", 10: "gateway path unavailable",
    11: "no reply behind the gateway",
}  # fmt: skip


class DeviceError(Exception):
    """A request failed. `answered` tells a device that refused it from one that is not there."""

    def __init__(self, request: str, cause: str, answered: bool) -> None:
        super().__init__(f"{request}: {cause}")
        self.cause, self.answered = cause, answered


class Expired(Exception):
    """A write was not sent, because the bus became free too late for it."""


def _client(device: Device, tls: ssl.SSLContext | None) -> ModbusBaseClient:
    url = device.url
    client: ModbusBaseClient
    if url.scheme == "rtu":
        client = AsyncModbusSerialClient(
            url.host,
            baudrate=url.baud,
            parity=url.parity,
            stopbits=url.stop_bits,
            retries=0,
            reconnect_delay=0,
        )
    elif tls:
        client = AsyncModbusTlsClient(url.host, port=url.port, sslctx=tls, retries=0, reconnect_delay=0)
    else:
        framer = FramerType.RTU if url.is_rtu else FramerType.SOCKET
        client = AsyncModbusTcpClient(url.host, port=url.port, framer=framer, retries=0, reconnect_delay=0)
    for kind in messages.REPLIES:
        client.register(kind)
    client.ctx.comm_params.handle_local_echo = device.handle_local_echo

    _fail_at_once(client, "; does it trust our TLS certificate?" if tls else "")
    return client


def _fail_at_once(client: ModbusBaseClient, hint: str) -> None:
    """Left alone, a request outwaits a closed connection, and a garbled reply raises in the event loop."""
    take = client.ctx.callback_data

    def fail(cause: str) -> None:
        if not (reply := client.ctx.response_future).done():
            reply.set_exception(ConnectionError(cause))
            reply.exception()  # nobody may be waiting for it

    def on_data(data: bytes, addr: object = None) -> int:
        try:
            return take(data)
        except (*_FAULTS, IndexError):
            fail("the reply cannot be decoded")
            return len(data)

    client.ctx.callback_data = on_data  # type: ignore[method-assign]
    client.ctx.trace_connect = lambda up: None if up else fail(f"the device closed the connection{hint}")


def _reason(error: BaseException) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if isinstance(error, termios.error):
        return f"the port refuses these serial settings ({error.args[-1]})"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or "timed out"


class Bus:
    def __init__(self, name: str, device: Device) -> None:
        """`device` is any one of those on the line: they agree on its settings."""
        logging.getLogger("pymodbus").disabled = logging.getLogger("pymodbus.logging").disabled = True
        self._url, tls = device.url, device.tls
        self._tls = tls_context(f"devices.{name}.tls", tls.ca, tls.certificate, tls.key) if tls else None
        self._client: ModbusBaseClient | None = None
        self._turn = asyncio.Lock()
        self._free_at = 0.0
        self._last_reply = 0.0
        self._silent: set[int] = set()
        """Units whose last request timed out."""
        self._backlogs: defaultdict[int, Backlog] = defaultdict(Backlog)
        # 3.5 characters of 11 bits end a frame; the standard fixes the gap above 19200 baud.
        self._frame_gap = max(38.5 / self._url.baud, 0.00175) if self._url.baud else 0.0

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def read(self, device: Device, address: Address, count: int) -> Words:
        action = "reading", address
        reply = await self._exchange(device, messages.read_request(device, address, count), action, math.inf)
        try:
            return messages.values_in(reply, count)
        except ValueError as error:
            raise _error(device, action, str(error), True) from None

    async def write(self, device: Device, address: Address, words: Words, deadline: float) -> None:
        """Raises Expired rather than send after `deadline`, on the monotonic clock."""
        request, action = messages.write_request(device, address, words), ("writing", address)
        if not messages.confirms(await self._exchange(device, request, action, deadline), request):
            raise _error(device, action, "the reply confirms another address or value", True)

    async def _exchange(
        self, device: Device, request: ModbusPDU, action: Action, deadline: float
    ) -> ModbusPDU:
        async with self._turn:
            if self._url.is_rtu and self._backlogs[device.unit_id].owes(request.function_code):
                await self._clear_backlog(device, request, action, deadline)
            reply = await self._send(device, request, action, deadline)
        if reply.isError():
            code = reply.exception_code
            raise _error(device, action, f"exception {code} ({_EXCEPTIONS.get(code, 'unknown')})", code < 10)
        return reply

    async def _clear_backlog(
        self, device: Device, request: ModbusPDU, action: Action, deadline: float
    ) -> None:
        backlog = self._backlogs[device.unit_id]
        if device.unit_id in self._silent:  # its answer shows only that the unit is there
            await self._send(device, request, action, deadline)
        while backlog.owes(request.function_code):
            function, address = backlog.barrier(request.function_code, request.address)
            try:
                await self._send(device, messages.read_request(device, address, 1), action, math.inf)
            except DeviceError:
                if not backlog.forgive(function):
                    raise

    async def _send(self, device: Device, request: ModbusPDU, action: Action, deadline: float) -> ModbusPDU:
        free_at = max(self._free_at, self._last_reply + max(device.request_gap, self._frame_gap))
        if (wait := free_at - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        used = self._client if self._client and self._client.connected else None
        try:
            client = used or await self._connect(device)
        except _FAULTS as error:
            self.close()
            raise _error(device, action, f"cannot connect: {_reason(error)}") from None
        client.ctx.comm_params.timeout_connect = device.timeout
        client.ctx.sent_buffer = b""  # an echo that never came must not be waited for again
        if (now := time.monotonic()) > deadline:
            raise Expired
        backlog = self._backlogs[device.unit_id]
        backlog.asked(request.function_code)
        try:
            reply: ModbusPDU = await client.ctx.execute(False, request)
        except _FAULTS as error:
            # The device may have hung up on an idle connection, or a firewall may have forgotten it.
            idle = now - self._last_reply > _IDLE and self._url.scheme != "rtu"
            if used and (idle or not used.connected):
                self.close()
                return await self._send(device, request, action, deadline)
            self._after_silence(device)
            timed_out = isinstance(error, ModbusIOException)
            cause = f"no reply within {device.timeout:g} s" if timed_out else str(error)
            raise _error(device, action, cause) from None
        backlog.answered(request.function_code, request.address)
        self._silent.discard(device.unit_id)
        self._last_reply = time.monotonic()
        return reply

    def _hear(self, sending: bool, message: ModbusPDU) -> ModbusPDU:
        if not sending:
            self._backlogs[message.dev_id].heard(message.function_code & 0x7F)
        return message

    def _after_silence(self, device: Device) -> None:
        if self._url.is_rtu and device.unit_id not in self._silent:
            self._free_at = time.monotonic() + device.timeout  # or a late reply would garble the next request
        self._silent.add(device.unit_id)
        # A new connection sheds late replies and half-dead sockets. An open serial port drops stray bytes by
        # itself, but is opened anew once the whole line has been silent, in case its adapter was replugged.
        if self._url.scheme != "rtu" or time.monotonic() - self._last_reply > 10 * device.timeout:
            self.close()

    async def _connect(self, device: Device) -> ModbusBaseClient:
        self.close()
        self._client = client = _client(device, self._tls)
        client.ctx.trace_pdu = self._hear
        # client.connect() would hide why it failed. A TLS handshake takes three round trips.
        async with asyncio.timeout(device.timeout * (3 if self._tls else 1)):
            client.ctx.transport, _ = await client.ctx.call_create()
        # A serial transport starts to listen two turns of the loop later.
        await asyncio.sleep(max(device.connect_delay, self._frame_gap))
        return client


def _error(device: Device, action: Action, cause: str, answered: bool = False) -> DeviceError:
    verb, address = action
    return DeviceError(
        f"{device.url} unit {device.unit_id}, {verb} {address} ({address.modicon})", cause, answered
    )


def open_buses(site: Site) -> dict[str, Bus]:
    """The bus of each device. Nothing connects before its first request."""
    lines: dict[tuple[str, int], Bus] = {}
    for name, device in site.devices.items():
        if device.url.line not in lines:
            lines[device.url.line] = Bus(name, device)
    return {name: lines[device.url.line] for name, device in site.devices.items()}
