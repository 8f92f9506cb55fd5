"""A real etcd on loopback, and a cable to it that can be cut."""

import shutil
import signal
import socket
import threading
from contextlib import suppress

from tests.support.processes import Process, free_port

MISSING = None if shutil.which("etcd") and shutil.which("etcdctl") else "etcd or etcdctl is not installed"


class Etcd:
    """One member. `cluster` gives several."""

    def __init__(self, folder, *options, name="only", peers=None, scheme="http"):
        self.port, peers = free_port(), peers or {name: f"http://127.0.0.1:{free_port()}"}
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self._line = [
            "etcd", "--name", name, "--data-dir", folder / f"etcd-{name}", "--logger", "zap",
            "--listen-client-urls", self.url, "--advertise-client-urls", self.url,
            "--listen-peer-urls", peers[name], "--initial-advertise-peer-urls", peers[name],
            "--initial-cluster", ",".join(f"{each}={url}" for each, url in peers.items()), *options,
        ]  # fmt: skip
        self.start()

    def start(self):
        self.process = Process(self._line)

    def wait_until_ready(self):
        self.process.wait_for(lambda: "serving client traffic" in self.process.output, "etcd to serve")
        return self

    def kill(self):
        self.process.stop(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.__exit__()


def cluster(folder, size, *options, **keys):
    peers = {f"member{n}": f"http://127.0.0.1:{free_port()}" for n in range(size)}
    return [Etcd(folder, *options, name=name, peers=peers, **keys) for name in peers]


class Cable:
    """Passes TCP on to a loopback port. While it `is_cut`, what is sent gets no answer at all."""

    def __init__(self, port):
        self._target, self.is_cut = port, False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, near):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", self._target)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pass, args=(far, near), daemon=True)
            back.start()
            self._pass(near, far)
            back.join()

    def _pass(self, source, sink):
        with suppress(OSError):
            lost = False
            while data := source.recv(65536):
                if not (lost := lost or self.is_cut):
                    sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
