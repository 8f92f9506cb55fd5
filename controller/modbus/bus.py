"""One connection, shared by the units on it, that gives a checked answer or a DeviceError.

Lengths and confirmations are checked, requests are paced, and a late reply is never taken for a later
request's answer. A request that is answered with "busy" is repeated, and a write that is answered with
"acknowledge" is read back, both within the time of one exchange. Whether to try again after no reply at all
is for the caller to say.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from controller.arrays import Words
from controller.modbus import messages
from controller.modbus.backlog import Backlog
from controller.modbus.connection import Connection, NoAnswer
from controller.modbus.framing import Frame
from controller.modbus.messages import ACKNOWLEDGE, BUSY, NOT_THERE, REFUSED, Request
from controller.modbus.tls import client_context
from controller.site.model import Device, Site
from controller.site.points import Address

Action: TypeAlias = tuple[str, Address]

_IDLE = 1.5  # seconds without traffic after which a failure may be the connection's alone
_FIRST_PAUSE, _LEAST_LEFT = 1 / 16, 1 / 2  # of the timeout: before a repeat, and for its reply


class DeviceError(Exception):
    """A request failed.

    `answered` tells a device that refused it from one that is not there, or not understood. `heard` says that
    bytes came which were no answer. `busy` says that the refusal has nothing to do with the value.
    """

    def __init__(
        self, request: str, cause: str, answered: bool, busy: bool = False, heard: bool = False
    ) -> None:
        super().__init__(with_address(cause, request))
        self.cause, self.answered, self.busy, self.heard = cause, answered, busy, heard


def with_address(cause: str, address: str) -> str:
    """An operator reads what has happened first, and a technician reads on."""
    return f"{cause}. Address: {address}"


class Expired(Exception):
    """A request was not sent, because the bus became free too late for it."""


class Forbidden(Exception):
    """A request was not sent, because this instance may no longer talk to the devices."""


class Bus:
    def __init__(self, name: str, device: Device) -> None:
        """`device` is any one of those on the line: they agree on its settings."""
        self._url, tls = device.url, device.tls
        self._tls = client_context(f"devices.{name}.tls", tls) if tls else None
        self._connection: Connection | None = None
        self._turn = asyncio.Lock()
        self._free_at = 0.0
        self._last_request = self._last_reply = 0.0
        self._silent: set[int] = set()
        """Units whose last request timed out."""
        self._still_busy: set[tuple[int, int]] = set()
        """Each unit and function whose repeats were all in vain. More would only take up the line."""
        self._backlogs: defaultdict[int, Backlog] = defaultdict(Backlog)
        self._frame_gap = self._url.frame_gap
        self._echoes = False
        self.gate: Callable[[], None] = lambda: None
        """Called before a connection is opened, and just before each request. It may raise Forbidden."""

    def close_if_idle(self) -> None:
        if not self._turn.locked():
            self.close()

    def close(self) -> None:
        if self._connection:
            self._echoes = self._connection.echoes
            self._connection.close()
            self._connection = None

    async def read(self, device: Device, address: Address, count: int, deadline: float = math.inf) -> Words:
        """Raises Expired rather than send after `deadline`, on the monotonic clock."""
        return await self._read(device, address, count, ("reading", address), device.exchange_time, deadline)

    async def write(self, device: Device, address: Address, words: Words, deadline: float) -> None:
        """Raises Expired rather than send after `deadline`, on the monotonic clock."""
        request, action = messages.write_request(device, address, words), ("writing", address)
        reply, left = await self._exchange(device, request, action, deadline, device.exchange_time)
        if messages.exception_in(reply) == ACKNOWLEDGE:
            await self._confirm(device, address, words != 0 if address.is_bit else words, left)
        elif not messages.confirms(reply, request):
            raise _error(device, action, "the reply confirms another address or value", True)

    async def _read(
        self,
        device: Device,
        address: Address,
        count: int,
        action: Action,
        left: float,
        deadline: float = math.inf,
    ) -> Words:
        request = messages.read_request(device, address, count)
        reply, _ = await self._exchange(device, request, action, deadline, left)
        skipped = address.number - request.address
        try:
            return messages.values_in(reply, request)[skipped : skipped + count]
        except ValueError as error:
            raise _error(device, action, str(error), True) from None

    async def _confirm(self, device: Device, address: Address, words: Words, left: float) -> None:
        """The device has taken a write, and will not say when it has carried it out."""
        action, cause = ("writing", address), "exception 5 (acknowledge), and "
        if not device.read_back:
            cause += "only reading back could confirm the write; remove read_back = false"
            raise _error(device, action, cause, True, busy=True)
        ends, pause = time.monotonic() + left, _FIRST_PAUSE * device.timeout
        # A read feeds a device's own timeout, so none may leave after the write's time is up.
        deadline = ends - device.timeout / 4 - self._url.wire_time(len(words))
        with suppress(Expired):
            while time.monotonic() < deadline:
                shown = [
                    await self._read(device, first, count, action, ends - time.monotonic(), deadline)
                    for first, count in device.shown_at(address, len(words))
                ]
                values = np.concatenate(shown)
                if np.array_equal(values != 0 if address.is_bit else values, words):
                    return
                await asyncio.sleep(min(pause, deadline - time.monotonic()))
                pause = min(2 * pause, device.timeout / 8)
        cause += "the value did not show in time; raise timeout"
        raise _error(device, action, cause, True, busy=True)

    async def _exchange(
        self, device: Device, request: Request, action: Action, deadline: float, left: float
    ) -> tuple[bytes, float]:
        """The reply, which is no refusal but may acknowledge a write, and how much is then `left`."""
        kind, pause = (device.unit_id, request.function), _FIRST_PAUSE * device.timeout
        while True:
            async with self._turn:
                if self._url.has_checksum and self._backlogs[device.unit_id].owes(request.function):
                    await self._clear_backlog(device, request, action, deadline)
                reply = await self._send(device, request, action, deadline, left)
            left -= self._last_reply - self._last_request
            code = messages.exception_in(reply)
            if not (busy := code == BUSY or (code == ACKNOWLEDGE and request.is_read)):
                self._still_busy.discard(kind)
                break
            left -= max(pause, device.request_gap)
            if kind in self._still_busy or left < device.exchange_time - (1 - _LEAST_LEFT) * device.timeout:
                self._still_busy.add(kind)
                break
            await asyncio.sleep(pause)
            pause *= 2
        if code is not None and (busy or code != ACKNOWLEDGE):
            raise _error(device, action, messages.refusal(code, request), code not in NOT_THERE, busy)
        return reply, left

    async def _clear_backlog(self, device: Device, request: Request, action: Action, deadline: float) -> None:
        backlog = self._backlogs[device.unit_id]
        if device.unit_id in self._silent:  # its answer shows only that the unit is there
            await self._send(device, request, action, deadline)
        while backlog.owes(request.function):
            function, address = backlog.barrier(request.function, request.address)
            try:
                await self._send(device, messages.read_request(device, address, 1), action, deadline)
            except DeviceError:
                if not backlog.forgive(function):
                    raise

    async def _send(
        self, device: Device, request: Request, action: Action, deadline: float, seconds: float = math.inf
    ) -> bytes:
        free_at = max(self._free_at, self._last_reply + max(device.request_gap, self._frame_gap))
        if (wait := free_at - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        used = self._connection if self._connection and self._connection.is_open else None
        backlog = self._backlogs[device.unit_id]
        connection = used or await self._connect(device, action)
        if (now := time.monotonic()) > deadline:
            raise Expired
        self.gate()
        backlog.asked(request.function)
        self._last_request = now
        try:
            reply = await connection.ask(request, min(seconds, device.exchange_time))
        except NoAnswer as error:
            # The device may have hung up on an idle connection, or a firewall may have forgotten it.
            idle = now - self._last_reply > _IDLE and not self._url.is_serial
            if used and not error.heard and (idle or not used.is_open):
                self.close()
                return await self._send(device, request, action, deadline, seconds)
            self._after_silence(device)
            raise _error(device, action, str(error), heard=error.heard) from None
        backlog.answered(request.function, request.address)
        self._silent.discard(device.unit_id)
        self._last_reply = time.monotonic()
        return reply

    async def _connect(self, device: Device, action: Action) -> Connection:
        self.close()
        self.gate()
        self._connection = connection = Connection(device, self._tls, self._hear)
        connection.echoes = self._echoes
        try:
            await connection.open()
        except NoAnswer as error:
            raise _error(device, action, str(error)) from None
        await asyncio.sleep(max(device.connect_delay, self._frame_gap))
        return connection

    def _hear(self, frame: Frame) -> None:
        self._backlogs[frame.unit].heard(frame.pdu[0] & ~REFUSED)

    def _after_silence(self, device: Device) -> None:
        if self._url.has_checksum and device.unit_id not in self._silent:
            self._free_at = time.monotonic() + device.exchange_time  # or a late reply would garble the next
        self._silent.add(device.unit_id)
        # A new connection sheds late replies and half-dead sockets. An open serial port drops stray bytes by
        # itself, but is opened anew once the whole line has been silent, in case its adapter was replugged.
        if not self._url.is_serial or time.monotonic() - self._last_reply > 10 * device.exchange_time:
            self.close()


def _error(
    device: Device,
    action: Action,
    cause: str,
    answered: bool = False,
    busy: bool = False,
    heard: bool = False,
) -> DeviceError:
    verb, address = action
    request = f"{device.url} unit {device.unit_id}, {verb} {address} ({address.modicon})"
    return DeviceError(request, cause, answered, busy, heard)


def open_buses(site: Site) -> dict[str, Bus]:
    """The bus of each device. Nothing connects before its first request."""
    lines: dict[tuple[str, int], Bus] = {}
    for name, device in site.devices.items():
        if device.url.line not in lines:
            lines[device.url.line] = Bus(name, device)
    return {name: lines[device.url.line] for name, device in site.devices.items()}
