"""One MQTT 3.1.1 connection, driven by its caller's thread.

paho never reconnects it, because that would send the old will, with the old `bdSeq`, again.
"""

import hashlib
import os
import select
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from socket import IPPROTO_TCP, TCP_NODELAY
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from controller.errors import UserError
from controller.site.logins import ClientTls, client_context
from controller.site.mqtt import Mqtt
from controller.site.units import show_time

LONGEST_PACKET = 16_384  # bytes
KEEP_ALIVE = 30  # seconds
_TO_CONNECT = 10.0  # seconds
_TO_LEAVE = 0.5  # seconds
_LOGIN_REFUSED = ("Bad user name or password", "Not authorized")


class _SparingClient(Client):
    def _sock_recv(self, bufsize: int) -> bytes:
        """Keeps only the ends of a long packet. paho would gather up to 256 MB, and MQTT 3.1.1 lets it."""
        del self._in_packet["packet"][LONGEST_PACKET:]
        return super()._sock_recv(min(bufsize, LONGEST_PACKET))


def _client_id(settings: Mqtt) -> str:
    """The same each time, so that the broker drops a dead session. Every broker takes 23 such characters."""
    return "stillwell" + hashlib.sha256(f"{settings.group}/{settings.node}".encode()).hexdigest()[:14]


class Connection:
    """Its methods raise OSError or UserError, with the reason in words, once it is of no more use."""

    def __init__(self, settings: Mqtt, patience: float, receive: Callable[[str, bytes], None]) -> None:
        """`patience` is how long the broker may owe an answer."""
        self._settings, self._patience, self._receive = settings, patience, receive
        self._asked_at: float | None = None
        self._refusal: str | None = None
        self._client = _SparingClient(
            CallbackAPIVersion.VERSION2, _client_id(settings), clean_session=True, reconnect_on_failure=False
        )

    @property
    def answered(self) -> bool:
        """Whether the broker has answered the last request, and so has read all that was sent before it."""
        return self._asked_at is None

    def open(self, will_topic: str, will: bytes, before_connect: Callable[[], None]) -> None:
        """`before_connect` is called only if a CONNECT packet is about to be sent."""
        client, settings = self._client, self._settings
        client.will_set(will_topic, will, qos=1, retain=False)
        if settings.username:
            password = settings.password and settings.password.reveal(os.environ).encode(
                errors="surrogateescape"
            )
            client.username_pw_set(settings.username, password)  # type: ignore[arg-type]  # it takes bytes
        if settings.url.secure:
            client.tls_set_context(client_context("mqtt.tls", settings.tls or ClientTls()))

        def on_open(_: Client, __: Any, socket: Any) -> None:
            socket.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)  # or each receipt would wait for a delayed ACK
            before_connect()

        client.on_socket_open = on_open
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_unsubscribe, client.on_message = self._on_answer, self._on_message
        client.connect_timeout = _TO_CONNECT
        try:
            client.connect(settings.url.host, settings.url.port, KEEP_ALIVE)
        except ssl.SSLCertVerificationError as error:
            remedy = "check mqtt.tls.ca and the host in mqtt.url"
            raise UserError(f"its certificate is not trusted ({error.verify_message}); {remedy}") from None
        self._asked_at = time.monotonic()

    def subscribe(self, topics: list[str]) -> None:
        self._asked_at = time.monotonic()
        self._client.subscribe([(topic, 1) for topic in topics])

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload, qos=0, retain=False)

    def ask_for_receipt(self, unused_topic: str) -> None:
        """Nothing confirms QoS 0. But a broker reads in order, and must answer any UNSUBSCRIBE."""
        self._asked_at = time.monotonic()
        self._client.unsubscribe(unused_topic)

    def exchange(self, seconds: float) -> None:
        """Waits at most this long for the socket, and then reads and writes what it can."""
        client, failed = self._client, True
        if socket := client.socket():
            if not (isinstance(socket, ssl.SSLSocket) and socket.pending()):
                poll = select.poll()
                poll.register(socket, select.POLLIN | select.POLLOUT * client.want_write())
                poll.poll(seconds * 1000)
            steps = client.loop_read, client.loop_write, client.loop_misc
            failed = any(step() != MQTTErrorCode.MQTT_ERR_SUCCESS for step in steps)
        if self._refusal:
            raise UserError(self._refusal)
        if failed and not client.is_connected() and client.on_connect:
            raise ConnectionError("it closed the connection at once; check the port, TLS and the certificate")
        if failed:
            raise ConnectionError("the connection ended")
        if self._asked_at is not None and time.monotonic() - self._asked_at > self._patience:
            raise TimeoutError(f"it has not answered for {show_time(self._patience)}")

    def leave(self, death_topic: str, death: bytes) -> None:
        """A DISCONNECT cancels the will, so it is sent only once the broker has the death in its place."""
        deadline = time.monotonic() + _TO_LEAVE
        with suppress(OSError, RuntimeError):
            sending = self._client.publish(death_topic, death, qos=1, retain=False)
            while not sending.is_published() and time.monotonic() < deadline:
                self.exchange(0.05)
            if sending.is_published():
                self._client.disconnect()

    def close(self) -> None:
        client = self._client
        if socket := client.socket():
            socket.close()
        # With these, unsent packets would stay in memory until a full collection.
        client.on_connect = client.on_subscribe = client.on_unsubscribe = client.on_message = None
        client.on_socket_open = None
        self._receive = lambda *_: None

    def _on_answer(self, *_: object) -> None:
        self._asked_at = None

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._asked_at, client.on_connect = None, None
        if reason.is_failure:
            remedy = "; check mqtt.username and mqtt.password" * (str(reason) in _LOGIN_REFUSED)
            self._refusal = f"it refused the connection ({reason}){remedy}"

    def _on_subscribe(self, _: Client, __: Any, mid: int, reasons: list[ReasonCode], properties: Any) -> None:
        self._asked_at = None
        if any(reason.is_failure for reason in reasons):
            self._refusal = (
                "it refused a subscription; let this login read its NCMD topic and the host's STATE"
            )

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        if len(message.payload) <= LONGEST_PACKET // 2:  # a longer one may have been cut
            self._receive(message.topic, bytes(message.payload))
