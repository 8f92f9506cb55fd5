"""A broker, a line or a host that fails."""

import signal
import time

import pytest
from structlog.testing import capture_logs

from tests.controller.mqtt.node import LEVEL, Node, site_at
from tests.controller.mqtt.peers import Host, Line
from tests.support import sites
from tests.support.processes import wait_for

pytestmark = pytest.mark.usefixtures("quick_alarms")


def test_a_broker_restarts(broker, host, tahu, tmp_path, keep):
    with capture_logs() as logged:
        host.state("scada", online=True, timestamp=1)
        node = keep(Node(tmp_path, site_at(broker.port, primary_host="scada"), lost=0, for_subscribers=60))
        host.wait_for("NBIRTH")
        host.close()
        broker.close()
        assert wait_for(lambda: node.lost).priority == "low"
        wait_for(lambda: "Connection refused" in str(logged))
        for level in (1.1, 1.2, 1.3):
            node.step(level)
        node.step(1.4)
        broker.start()
        host = keep(Host(broker.port, tahu))
        host.state("scada", online=True, timestamp=2)
        wait_for(lambda: 1.3 in host.series(LEVEL, historical=True))
        wait_for(lambda: not node.lost)
    birth = host.heard()[0]
    assert (birth.kind, birth.values["bdSeq"], host.series(LEVEL)) == ("NBIRTH", 1, [1.4])
    assert host.series(LEVEL, historical=True)[:4] == [0.9, 1.1, 1.2, 1.3]
    assert True in host.series("alarms/mqtt_lost", historical=True)
    times = [m["timestamp"] for message in host.heard() for m in message.metrics if m.get("isHistorical")]
    assert times == sorted(times)
    assert times[-1] <= birth.metrics[0]["timestamp"]
    assert (
        sum("Connection refused" in line["message"] for line in logged if line["event"] == "mqtt_lost") == 1
    )


def test_what_was_in_flight_when_the_line_died_is_sent_again(broker, host, tmp_path, keep):
    line = keep(Line(broker.port))
    node = keep(Node(tmp_path, site_at(line.port), patience=0.3))
    node.step(1.0)
    host.wait_until(LEVEL, 1.0)
    line.dead = True
    for level in (1.1, 1.2, 1.3):
        node.step(level)
    wait_for(lambda: b"MQTT" in line.swallowed, "another CONNECT")
    node.step(1.4)
    line.dead = False
    wait_for(lambda: 1.3 in host.series(LEVEL, historical=True))
    assert [level for level in host.series(LEVEL, historical=True) if 1 < level < 1.4] == [1.1, 1.2, 1.3]
    assert host.series(LEVEL)[-1] == 1.4
    assert host.heard("NBIRTH")[-1].values["bdSeq"] >= host.heard("NBIRTH")[0].values["bdSeq"] + 2


def test_the_primary_host(broker, host, tmp_path, keep):
    host.state("scada", online=False, timestamp=10)
    node = keep(Node(tmp_path, site_at(broker.port, primary_host="scada"), lost=0))
    wait_for(lambda: node.lost)
    wait_for(lambda: "spBv1.0/STATE/scada" in broker.process.output)
    for state in ({"online": "yes", "timestamp": 11}, {"online": True}, {"online": True, "timestamp": 9}):
        host.state("scada", **state)
    node.step(1.0)
    assert host.heard() == []
    host.state("scada", online=True, timestamp=20)
    host.wait_for("NBIRTH")
    host.state("scada", online=False, timestamp=10)
    node.step(1.1)
    host.wait_until(LEVEL, 1.1)
    assert host.heard("NDEATH") == []

    host.state("scada", online=False, timestamp=20)
    assert host.wait_for("NDEATH").values == {"bdSeq": 0}
    node.step(1.2)
    host.state("scada", online=True, timestamp=30)
    assert host.wait_for("NBIRTH", 2).values["bdSeq"] == 1
    wait_for(lambda: 1.1 in host.series(LEVEL, historical=True), "what the host may have missed as it died")


def test_the_service_outlives_a_frozen_broker_and_leaves_its_will(broker, host, plant_for, start_service):
    site = sites.steady(timeout="2 s", watchdog="10 s") | {"mqtt": site_at(broker.port)["mqtt"]}
    plant, level = plant_for(site), "tanks/plc_x2E_tank/level"
    service = start_service(plant.site_path)
    host.wait_until("links/plc_x2E_pump/flow", 0.01)
    assert host.series(level)[-1] == pytest.approx(1.0, abs=0.1)
    service.stop(signal.SIGKILL)
    will = host.wait_for("NDEATH")
    assert (will.qos, will.retain, will.values, "seq" in will.payload) == (1, False, {"bdSeq": 0}, False)

    service = start_service(plant.site_path)
    assert host.wait_for("NBIRTH", 2).values["bdSeq"] == 1
    broker.process.popen.send_signal(signal.SIGSTOP)
    frozen_at = time.monotonic()
    service.popen.send_signal(signal.SIGHUP)
    service.wait_for_event("reloaded")
    assert service.stop() == 0
    assert time.monotonic() - frozen_at < 20, "it waited for the broker's answer, which may take 30 s"
    broker.process.popen.send_signal(signal.SIGCONT)
    assert host.wait_for("NDEATH", 2).values == {"bdSeq": 1}


def test_a_broker_that_stops_reading_is_sent_one_round_and_later_the_rest(broker, host, tmp_path, keep):
    line = keep(Line(broker.port))
    node = keep(Node(tmp_path, site_at(line.port)))
    node.step(1.0)
    host.wait_until(LEVEL, 1.0)
    broker.process.popen.send_signal(signal.SIGSTOP)
    before, levels = line.carried, [1 + n / 100 for n in range(1, 21)]
    for level in levels:
        node.step(level)
    assert (line.carried[len(before) :]).count(b"/NDATA/") <= 2
    broker.process.popen.send_signal(signal.SIGCONT)
    host.wait_until(LEVEL, levels[-1])
    assert host.series(LEVEL)[-20:] == levels
