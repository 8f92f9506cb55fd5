"""A real broker, a decoder that is not ours, a host that listens, and a line that can die."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pytest

from tests.support.processes import ROOT, Process, free_port, wait_for

_DECODER = """
const codec = require("sparkplug-payload").get("spBv1.0");
const plain = (key, value) => (value && value.toNumber ? value.toNumber() : value);
console.log("ready");
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const job = JSON.parse(line);
  console.log(JSON.stringify(typeof job === "string"
    ? codec.decodePayload(Buffer.from(job, "hex"))
    : Buffer.from(codec.encodePayload(job)).toString("hex"), plain));
});
"""


def _program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return found or pytest.skip(f"{name} is not installed; .ci/run installs it")


class Tahu:
    def __init__(self):
        folders = filter(None, (str(ROOT / "build/tahu/node_modules"), os.environ.get("NODE_PATH")))
        self._node = subprocess.Popen(
            [_program("node"), "-e", _DECODER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            encoding="utf-8",
            env=os.environ | {"NODE_PATH": os.pathsep.join(folders)},
        )
        if not self._node.stdout.readline():
            self.close()
            pytest.skip("Eclipse Tahu's sparkplug-payload is not installed; .ci/run installs it")

    def _ask(self, job):
        print(json.dumps(job), file=self._node.stdin, flush=True)
        return json.loads(self._node.stdout.readline())

    def decode(self, data):
        return self._ask(data.hex())

    def encode(self, *metrics):
        """Each is a name, a type and a value."""
        listed = [dict(zip(("name", "type", "value"), metric, strict=True)) for metric in metrics]
        return bytes.fromhex(self._ask({"timestamp": 1, "metrics": listed}))

    def close(self):
        self._node.communicate()


class Mosquitto:
    """`port` is open to all. `guarded` has the settings of a second listener, on `guarded_port`."""

    def __init__(self, folder, guarded=(), logins=None):
        self.port, self.guarded_port, self._path = free_port(), free_port(), folder / "mosquitto.conf"
        lines = [f"user {getpass.getuser()}", "per_listener_settings true", "set_tcp_nodelay true"]
        lines += [f"log_type {kind}" for kind in ("error", "notice", "information", "subscribe")]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        if guarded:
            passwords = folder / "passwords"
            passwords.touch(0o600)
            for login in logins.items():
                subprocess.run([_program("mosquitto_passwd"), "-b", passwords, *login], check=True)
            lines += [f"listener {self.guarded_port} 127.0.0.1", f"password_file {passwords}", *guarded]
        self._path.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self.process = Process([_program("mosquitto"), "-c", self._path])
        self.process.wait_for(lambda: " running" in self.process.output, "the broker")

    def close(self):
        self.process.popen.kill()
        self.process.wait()


@dataclass
class Message:
    kind: str
    qos: int
    retain: bool
    data: bytes
    tahu: Tahu

    @cached_property
    def payload(self):
        return self.tahu.decode(self.data)

    @property
    def metrics(self):
        return self.payload["metrics"]

    @property
    def values(self):
        return {metric["name"]: metric["value"] for metric in self.metrics}


class Host:
    """Hears the node Water/hill. Its MQTT 5 subscription shows the retain flag as it was published."""

    def __init__(self, port, tahu):
        from paho.mqtt import client as mqtt

        self._heard = []
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
        options, subscribed = mqtt.SubscribeOptions(qos=2, retainAsPublished=True), []
        topics = [f"spBv1.0/Water/{kind}/hill" for kind in ("NBIRTH", "NDATA", "NDEATH")]
        client.on_connect = lambda *_: client.subscribe([(topic, options) for topic in topics])
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _, __, message: self._heard.append(
            Message(message.topic.split("/")[2], message.qos, message.retain, message.payload, tahu)
        )
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: subscribed, "the host's subscription")

    def heard(self, kind=None):
        return [message for message in list(self._heard) if kind in (None, message.kind)]

    def wait_for(self, kind, count=1):
        return wait_for(lambda: self.heard(kind)[count - 1 :], f"{kind} number {count}")[0]

    def series(self, name, historical=False):
        """Each value of a metric, in the order in which they came."""
        metrics = (metric for message in self.heard() for metric in message.metrics)
        return [
            m["value"] for m in metrics if (m["name"], m.get("isHistorical", False)) == (name, historical)
        ]

    def wait_until(self, name, value, historical=False):
        def seen():
            return self.series(name, historical)

        wait_for(lambda: seen()[-1:] == [value], lambda: f"{name} to be {value}, after {seen()}")

    def command(self, data, retain=False):
        self._client.publish("spBv1.0/Water/NCMD/hill", data, 1, retain).wait_for_publish()

    def state(self, host_id, **state):
        self._client.publish(f"spBv1.0/STATE/{host_id}", json.dumps(state), 1, True).wait_for_publish()

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class Line:
    """Leads to a port. While `dead`, it swallows all and tells neither end, even if the other hangs up."""

    def __init__(self, port):
        self.dead, self.carried, self.swallowed = False, b"", b""
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._sockets = self._listener.getsockname()[1], [self._listener]
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        died = False
        with suppress(OSError):
            while data := source.recv(65536):
                if died := died or self.dead:
                    self.swallowed += data
                else:
                    self.carried += data
                    sink.sendall(data)

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
