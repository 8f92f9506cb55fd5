"""Real servers on loopback, for the messages to go to."""

import email
import email.policy
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.processes import free_port

SECRET = "s3cr3t-t0ken"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.posts.append((self.path, json.loads(body or "null")))
        if self.path.startswith("/hangs"):
            self.server.released.wait()
        if status := self.server.statuses.pop(0) if self.server.statuses else self.server.status:
            self.send_response(status, f"as for {self.path}")
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(self.path.encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


@contextmanager
def web_server():
    """It answers with each of `statuses`, None for no answer, and then with `status`. /hangs hangs."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.posts, server.statuses, server.status, server.released = [], [], 200, threading.Event()
        server.url = lambda path, scheme="json": f"{scheme}://127.0.0.1:{server.server_port}/{path}/{SECRET}"
        server.to = lambda path: [body for where, body in list(server.posts) if where.startswith(f"/{path}/")]
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.released.set()
            server.shutdown()


class _Mailbox:
    def __init__(self):
        self.port, self.mails = free_port(), []

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.append((envelope.rcpt_tos, mail))
        return "250 OK"

    def url(self, person, password=SECRET):
        return f"mailto://plant:{password}@127.0.0.1:{self.port}?from=plant@water.test&to={person}@water.test"

    def to(self, person):
        return [mail for recipients, mail in list(self.mails) if f"{person}@water.test" in recipients]


@contextmanager
def mail_server():
    """It takes the login in its `url`, and no other."""
    pytest.importorskip("apprise")
    controller = pytest.importorskip("aiosmtpd.controller")
    from aiosmtpd.smtp import AuthResult

    box = _Mailbox()
    server = controller.Controller(
        box,
        hostname="127.0.0.1",
        port=box.port,
        server_hostname="water.test",
        ready_timeout=60,
        auth_require_tls=False,
        authenticator=lambda *given: AuthResult(success=given[-1].password == SECRET.encode(), handled=False),
    )
    server.start()
    try:
        yield box
    finally:
        server.stop()
