import socket
import ssl
import time
from contextlib import ExitStack

import httpx
import pytest
import trustme
from fastapi import HTTPException

from controller.errors import UserError
from controller.site.operations import Console
from controller.web import auth, listener, server
from controller.web.listener import open_listener
from controller.web.users import add_token, add_user, remove_user, set_password

ANN = {"name": "ann", "password": "correct horse"}
PROXIED = {"proxy": "127.0.0.1", "hosts": ["water.test"]}


@pytest.fixture
def ann(tmp_path):
    add_user(tmp_path, *ANN.values(), "operator")


def stop(client, **options):
    return client.post("/api/v1/stop", **options).status_code


def routes(client, method):
    return [
        path for path, methods in client.get("/openapi.json").json()["paths"].items() if method in methods
    ]


def test_every_change_needs_an_operator_even_on_loopback(serve, tmp_path):
    client, viewer = serve(), {"Authorization": f"Bearer {add_token(tmp_path, 'wall', 'viewer')}"}
    changes = set(routes(client, "post")) - {"/api/v1/login", "/api/v1/logout"}
    assert len(changes) == 12
    for path in changes:
        assert client.post(path, json={}).status_code == 401
        assert client.post(path, json={}, headers=viewer).status_code == 403
    assert stop(client, headers={"Authorization": "Bearer wrong"}) == 401
    assert client.get("/api/v1/state").status_code == 200
    assert client.service.commands == []


def test_behind_a_proxy_reading_needs_a_login_too(serve, ann):
    client = serve(console=PROXIED)
    open_to_all = {path for path in routes(client, "get") if client.get(path).status_code != 401}
    assert open_to_all == {"/healthz", "/api/v1/session"}
    outside = {"Host": "water.test", "Origin": "https://water.test", "X-Forwarded-For": "claimed, peer-7"}
    cookie = client.post("/api/v1/login", json=ANN, headers=outside).headers["set-cookie"]
    assert all(flag in cookie for flag in ("HttpOnly", "SameSite=strict", "Secure"))
    client.headers["Cookie"] = cookie.partition(";")[0]
    assert stop(client, headers=outside) == 200
    assert client.get("/api/v1/events?kind=login").json()[0]["message"] == "Logged in from peer-7"


def test_a_proxy_that_is_not_declared_does_not_open_the_site(serve):
    assert serve().get("/api/v1/state", headers={"X-Forwarded-For": "peer"}).status_code == 401


def test_foreign_hosts_and_origins_and_large_requests_are_refused(api):
    for host in ("evil.test", "127.0.0.1.evil.test", "localhost@evil.test"):
        assert api.get("/", headers={"Host": host}).status_code == 400
    for origin in ("http://evil.test", "null", "http://127.0.0.1:1"):
        assert stop(api, headers={"Origin": origin}) == 403
    assert stop(api, content=b" " * 262_145) == stop(api, content=iter([b" " * 140_000] * 2)) == 413
    assert api.service.commands == []
    assert stop(api, headers={"Host": "localhost:9", "Origin": "http://localhost:9"}) == 200
    assert "default-src 'self'" in api.get("/").headers["content-security-policy"]
    assert api.get("/static/..%2Fusers.py").status_code == 404


def test_changes_to_users_take_effect_at_once(serve, tmp_path):
    client = serve()
    assert client.get("/api/v1/session").json() == {"user": None, "has_users": False}
    add_user(tmp_path, *ANN.values(), "operator")
    client.post("/api/v1/login", json=ANN)
    assert stop(client) == 200
    set_password(tmp_path, "ann", "another one")
    assert stop(client) == 401
    client.post("/api/v1/login", json=ANN | {"password": "another one"})
    assert stop(client) == 200
    remove_user(tmp_path, "ann")
    assert stop(client) == 401
    (tmp_path / "users.json").write_text("{")
    assert client.post("/api/v1/login", json=ANN).status_code == 503


def test_a_session_outlasts_a_restart_but_not_its_time_or_a_logout(serve, ann, monkeypatch):
    first = serve()
    cookie = first.post("/api/v1/login", json=ANN).headers["set-cookie"].partition(";")[0]
    first.close_console()
    client = serve(listen=f"127.0.0.1:{first.base_url.port}")
    assert stop(client, headers={"Cookie": cookie}) == 200
    with monkeypatch.context() as later:
        later.setattr(time, "time", lambda real=time.time: real() + 13 * 3600)
        assert stop(client, headers={"Cookie": cookie}) == 401
    client.post("/api/v1/logout", headers={"Cookie": cookie})
    assert stop(client, headers={"Cookie": cookie}) == 401


def test_guessing_is_limited(serve, ann):
    client = serve()
    answers = [client.post("/api/v1/login", json=ANN | {"password": "guess"}) for _ in range(6)]
    assert [answer.status_code for answer in answers] == [401] * 5 + [429]
    assert 0 < int(client.post("/api/v1/login", json=ANN).headers["Retry-After"]) <= 60


def test_guessing_one_name_from_many_places_is_limited_for_a_while():
    throttle = auth.Throttle()
    for peer in range(auth.GUESSES_BY_NAME):
        throttle.begin(str(peer), "ann", 0)
    with pytest.raises(HTTPException, match="in 30 s"):
        throttle.begin("new", "ann", 30)
    assert throttle.begin("new", "bob", 30)
    assert throttle.begin("new", "ann", 60)


def test_it_serves_https(serve, tmp_path):
    authority, trust, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "both.pem"
    authority.configure_trust(trust)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    client = serve(verify=trust, console={"certificate": str(pem), "key": str(pem)})
    assert (client.base_url.scheme, client.get("/healthz").status_code) == ("https", 200)
    pem.write_text("not a certificate")
    with pytest.raises(UserError, match="PEM"):
        serve(console={"certificate": str(pem), "key": str(pem)})


def test_it_refuses_to_listen_beyond_loopback_without_users_and_tls(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    with pytest.raises(UserError, match=r"a user .* and TLS"):
        open_listener("0.0.0.0:0", Console(), tmp_path)
    with pytest.raises(UserError, match="needs a user"):
        open_listener("0.0.0.0:0", Console(**PROXIED), tmp_path)
    add_token(tmp_path, "wall", "viewer")
    with pytest.raises(UserError, match="needs TLS"):
        open_listener("0.0.0.0:0", Console(), tmp_path)


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(listener, "DEFAULT_PORT", port := taken.getsockname()[1])
        with pytest.raises(UserError, match="in use"):
            open_listener(f"127.0.0.1:{port}", Console(), tmp_path)
        other = open_listener(None, Console(), tmp_path)
        other.socket.close()
        assert other.port != port


@pytest.mark.parametrize("listen", ["8080", ":8080", "localhost", "localhost:99999", "http://localhost:80"])
def test_a_malformed_address_is_explained(listen, tmp_path):
    with pytest.raises(UserError, match="HOST:PORT"):
        open_listener(listen, Console(), tmp_path)


def test_idle_connections_use_up_neither_files_nor_the_operators_place(api, monkeypatch):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 3)
    with ExitStack() as stack:
        address = "127.0.0.1", api.base_url.port
        idle = [stack.enter_context(socket.create_connection(address, timeout=30)) for _ in range(5)]
        assert stop(api) == 200
        assert [connection.recv(1) for connection in idle[:3]] == [b""] * 3


def test_leaving_the_console_closes_its_port(serve):
    client = serve()
    client.close_console()
    with pytest.raises(httpx.ConnectError):
        httpx.get(client.base_url, trust_env=False)
