"""One open pymodbus client, on any transport.

pymodbus frames the requests and matches the replies. Its own way of waiting for one is not used: that
outwaits a closed connection, may resend a request, and on Python 3.11 can swallow a cancellation.
"""

import asyncio
import logging
import os
import ssl
import struct
import termios
from collections.abc import Callable

from pymodbus import FramerType
from pymodbus.client import (
    AsyncModbusSerialClient,
    AsyncModbusTcpClient,
    AsyncModbusTlsClient,
    ModbusBaseClient,
)
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from controller.modbus.messages import REPLIES
from controller.site.model import Device

_FAULTS = (ModbusException, OSError, termios.error, struct.error, ValueError, IndexError)


class NoAnswer(Exception):
    """The message says why."""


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
    return client


def _reason(error: BaseException) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if isinstance(error, termios.error):
        return f"the port refuses these serial settings ({error.args[-1]})"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or "timed out"


class Connection:
    def __init__(self, device: Device, tls: ssl.SSLContext | None, hear: Callable[[ModbusPDU], None]) -> None:
        """`hear` is told of every reply that can be decoded, even one that nobody waits for."""
        logging.getLogger("pymodbus").disabled = logging.getLogger("pymodbus.logging").disabled = True
        self._device, self._secure, self._hear = device, tls is not None, hear
        self._loop = asyncio.get_running_loop()
        self._client = client = _client(device, tls)
        for kind in REPLIES:
            client.register(kind)
        self._line = line = client.ctx
        line.comm_params.handle_local_echo = device.handle_local_echo
        self._decode = line.callback_data
        line.callback_data = self._on_data  # type: ignore[method-assign]
        line.trace_connect = self._on_change

    @property
    def is_open(self) -> bool:
        return bool(self._line.transport)

    async def open(self) -> None:
        try:
            # client.connect() would hide why it failed. A TLS handshake takes three round trips.
            async with asyncio.timeout(self._device.timeout * (3 if self._secure else 1)):
                self._line.transport, _ = await self._line.call_create()
        except _FAULTS as error:
            self.close()
            raise NoAnswer(f"cannot connect: {_reason(error)}") from None

    def close(self) -> None:
        self._client.close()

    async def ask(self, request: ModbusPDU, seconds: float) -> ModbusPDU:
        line = self._line
        line.recv_buffer = line.sent_buffer = b""  # an echo that never came must not be waited for again
        line.response_future = reply = self._loop.create_future()
        request.transaction_id = line.getNextTID()
        timer = self._loop.call_later(seconds, self._time_out, seconds)
        try:
            if not self.is_open:
                self._on_change(False)
            else:
                line.pdu_send(request)
            answer: ModbusPDU = await reply
        except _FAULTS as error:
            raise NoAnswer(_reason(error)) from None
        finally:
            timer.cancel()
        return answer

    def _fail(self, cause: str) -> None:
        if not (reply := self._line.response_future).done():
            reply.set_exception(NoAnswer(cause))
            reply.exception()  # nobody may be waiting for it

    def _time_out(self, seconds: float) -> None:
        self._fail(f"no reply within {seconds:g} s")

    def _on_change(self, connected: bool) -> None:
        if not connected:
            self._fail(
                "the device closed the connection" + "; does it trust our TLS certificate?" * self._secure
            )

    def _on_data(self, data: bytes, addr: object = None) -> int:
        try:
            used = self._decode(data)
        except _FAULTS:
            self._fail("the reply cannot be decoded")
            return len(data)
        if self._line.last_pdu:
            self._hear(self._line.last_pdu)
        return used
