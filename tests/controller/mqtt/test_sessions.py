"""The specification's rules, as mosquitto carries them and Eclipse Tahu reads them."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import trustme
from structlog.testing import capture_logs

from tests.controller.mqtt.node import LEVEL, Node, site_at
from tests.controller.mqtt.peers import Host, Mosquitto
from tests.controller.web.standin import equipped, estimated, table
from tests.support import sites
from tests.support.processes import wait_for

REBIRTH = "Node Control/Rebirth", "Boolean", True
pytestmark = pytest.mark.usefixtures("quick_alarms")


def test_birth_data_and_death(broker, host, tmp_path, keep):
    began = time.time()
    node = keep(Node(tmp_path, site_at(broker.port, equipped)))
    birth = host.wait_for("NBIRTH")
    metrics = {metric["name"]: metric for metric in birth.metrics}
    assert (birth.qos, birth.retain, birth.payload["seq"]) == (0, False, 0)
    assert len(metrics) == len(birth.metrics)
    for name, kind, value, unit in (
        ("bdSeq", "Int64", 0, None),
        ("Node Control/Rebirth", "Boolean", False, None),
        (LEVEL, "Double", 0.9, "m"),
        ("tanks/north/estimate", "Double", None, "m"),
        ("links/supply/flow", "Double", 0.005, "m³/s"),
        ("links/supply/mode", "String", "auto", None),
        ("tanks/north/alarms/low_level", "Boolean", False, None),
    ):
        assert (metrics[name]["type"], metrics[name]["value"]) == (kind, value)
        assert metrics[name].get("properties") == (unit and {"engUnit": {"type": "String", "value": unit}})
    for stamped in (birth.payload, *birth.metrics):
        assert began * 1000 - 1 <= stamped["timestamp"] <= time.time() * 1000
    wait_for(lambda: " 1 spBv1.0/Water/NCMD/hill" in broker.process.output, "a subscription with QoS 1")
    assert "c1, k30" in broker.process.output, "a clean session"

    node.service.latest = replace(
        node.service.latest, tanks=replace(node.service.latest.tanks, levels=np.array([0.8, 0.9]))
    )
    assert host.wait_for("NDATA").values == {LEVEL: 0.8}
    node.service.step(**estimated(1.2))
    host.wait_until("tanks/north/estimate", 1.2)
    assert host.series(LEVEL) == [0.9, 0.8, None]
    node.step(0.2)
    host.wait_until("tanks/north/alarms/low_level", True)
    assert "high: north: Low level" in host.series("alarms/summary")[-1]

    node.close()
    death = host.wait_for("NDEATH")
    assert (death.qos, death.retain, death.values) == (1, False, {"bdSeq": 0})
    assert "seq" not in death.payload
    wait_for(lambda: " disconnected." in broker.process.output, "a DISCONNECT")
    assert {(m.qos, m.retain) for m in host.heard("NDATA")} == {(0, False)}
    assert not any(metric.get("isHistorical") for m in host.heard() for metric in m.metrics)


def test_seq_and_bd_seq_wrap(broker, host, tmp_path, keep):
    (tmp_path / "mqtt.json").write_text('{"format": 1, "bd_seq": 254}')
    node = keep(Node(tmp_path, site_at(broker.port), look=0.0005))
    host.wait_for("NBIRTH")
    while len(host.heard()) < 260:
        node.service.step(level=0.9, levels=[1 + node.service.cycles * 1e-6, 1.0])
        time.sleep(0.001)
    assert [m.payload["seq"] for m in host.heard()[:260]] == [*range(256), 0, 1, 2, 3]
    node.close()
    keep(Node(tmp_path, site_at(broker.port)))
    host.wait_for("NBIRTH", 2)
    assert host.series("bdSeq") == [255, 255, 0]


def test_rebirth_is_the_only_command(broker, host, tahu, tmp_path, keep):
    node = keep(Node(tmp_path, site_at(broker.port)))
    host.wait_for("NBIRTH")
    node.step(1.1)
    huge = tahu.encode(REBIRTH) + bytes(8_000_000)
    for command in (
        tahu.encode(("links/supply/mode", "String", "off"), ("Node Control/Reboot", "Boolean", True)),
        tahu.encode(("Node Control/Rebirth", "Boolean", False), ("Node Control/Rebirth", "String", "true")),
        tahu.encode(REBIRTH)[:-2],
        b"\x12\x04\x0a\x02\xff\xfe",
        b"\x0b" * 4000,
        b"",
        huge,
    ):
        host.command(command)
    host.command(tahu.encode(REBIRTH))
    again = host.wait_for("NBIRTH", 2)
    assert (again.payload["seq"], again.values["bdSeq"], again.values[LEVEL]) == (0, 0, 1.1)
    node.close()
    host.wait_for("NDEATH")
    assert len(host.heard("NBIRTH")) == 2
    assert node.service.commands == []


def test_a_huge_command_is_not_held_in_memory(broker, host, tahu, tmp_path, keep):
    host.command(bytes(20_000_000), retain=True)
    tracemalloc.start()
    try:
        keep(Node(tmp_path, site_at(broker.port)))
        host.wait_for("NBIRTH")
        host.command(tahu.encode(REBIRTH))
        host.wait_for("NBIRTH", 2)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_values_are_null_while_cycles_stall(broker, host, tmp_path, keep):
    node = keep(Node(tmp_path, site_at(broker.port)))
    host.wait_for("NBIRTH")
    node.service.step(time=time.monotonic() - 60)
    host.wait_until("alarms/stalled", True)
    for name in (LEVEL, "links/supply/flow", "links/supply/mode", "devices/plc/lost"):
        assert host.series(name)[-1] is None
    node.service.step()
    host.wait_until(LEVEL, 0.9)


def test_reloads(broker, host, tmp_path, keep):
    def reload(site):
        node.service.reload(site)
        node.service.step()

    node = keep(Node(tmp_path, table()))
    reload(site := site_at(broker.port))
    host.wait_for("NBIRTH")
    reload(site)
    host.wait_for("NBIRTH", 2)
    sites.add_tank(site, "south", "plc", 1.0)
    reload(site)
    assert host.wait_for("NBIRTH", 3).values["tanks/south/level"] == 0.9
    reload(table())
    host.wait_for("NDEATH", 2)
    assert [(m.kind, m.values["bdSeq"]) for m in host.heard() if m.kind != "NDATA"] == [
        ("NBIRTH", 0), ("NBIRTH", 0), ("NDEATH", 0), ("NBIRTH", 1), ("NDEATH", 1),
    ]  # fmt: skip


def test_an_observer_leaves_the_node_to_the_live_service(broker, tmp_path, keep):
    with capture_logs() as logged:
        node = keep(Node(tmp_path, site_at(broker.port), observing=True))
        wait_for(lambda: any(line["event"] == "mqtt_not_publishing" for line in logged))
        node.close()
    assert "New connection" not in broker.process.output


def test_tls_and_the_login(tahu, tmp_path, keep, monkeypatch):
    ours, strangers = trustme.CA(), trustme.CA()
    for name, blob in {
        "ca": ours.cert_pem,
        "other": strangers.cert_pem,
        "broker": ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "node": ours.issue_cert("hill").private_key_and_cert_chain_pem,
    }.items():
        blob.write_to_path(tmp_path / name)
    ca, other, own, client = (str(tmp_path / name) for name in ("ca", "other", "broker", "node"))
    guarded = [f"cafile {ca}", f"certfile {own}", f"keyfile {own}", "require_certificate true"]
    broker = keep(Mosquitto(tmp_path, guarded, {"ada": "sésame ouvre"}))
    host = keep(Host(broker.port, tahu))
    monkeypatch.setenv("BROKER_PASSWORD", "sésame ouvre")
    tls = {"ca": ca, "certificate": client, "key": client}
    right = {"username": "ada", "password": "env:BROKER_PASSWORD", "tls": tls}

    def try_with(**keys):
        node.service.reload(site_at(broker.guarded_port, scheme="mqtts", **right | keys))
        node.service.step()

    with capture_logs() as logged:
        node = keep(Node(tmp_path, table()))
        for keys, words in (
            ({"password": "sésame ferme"}, "check mqtt.username and mqtt.password"),
            ({"tls": tls | {"ca": other}}, "certificate is not trusted"),
            ({"url": f"mqtts://localhost:{broker.guarded_port}"}, "Hostname mismatch"),
            ({"tls": {"ca": ca}}, "closed the connection at once"),
            ({"tls": tls | {"key": ca}}, "mqtt.tls: cannot load"),
        ):
            try_with(**keys)
            wait_for(lambda words=words: words in str(logged), lambda words=words: f"{words} in {logged}")
        assert host.heard("NBIRTH") == []
        try_with()
        assert host.wait_for("NBIRTH").values[LEVEL] == 0.9
    assert "sésame" not in str(logged)


def test_values_that_cannot_be_kept_current_end_the_session(broker, host, tmp_path, keep, monkeypatch):
    node = keep(Node(tmp_path, site_at(broker.port)))
    host.wait_for("NBIRTH")
    with monkeypatch.context() as patch:
        patch.delattr("controller.mqtt.plant_metrics.pump_states")
        node.service.step()
        host.wait_for("NDEATH")
        wait_for(lambda: node.lost)
    host.wait_for("NBIRTH", 2)
