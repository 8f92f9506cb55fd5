"""Pairs on other plants and other clusters than those of test_standby.py."""

import json
import signal
import subprocess

import numpy as np
import pytest
import trustme

from controller.service.demand_file import DemandFile, unpack_demand
from controller.supervisor import LearntDemand
from tests.controller.alarms.receivers import web_server
from tests.support import etcd, pairs, sites
from tests.support.pairs import LEASE, TAKEOVER, WATCHDOG, Rig
from tests.support.processes import wait_for

pytestmark = pytest.mark.skipif(bool(etcd.MISSING), reason=etcd.MISSING or "")

ON = 0x047F


def drive_alone():
    """Any request feeds its timeout, and nothing but its control word says that it runs."""
    site = sites.blank("250 ms") | {"alarms": {"delay": "0.5 s"}}
    site["sources"]["river"] = {"target": "50 %"}
    sites.add_device(site, "drive", watchdog=None)
    site["devices"]["drive"]["watchdog"] = {"timeout": f"{WATCHDOG} s"}
    sites.add_tank(site, "tower", "drive", 0.6, area="100 m^2")
    run = {"device": "drive", "address": "holding:0", "type": "uint16", "on": ON, "off": 0x047E}
    well = {"kind": "pump", "from": "river", "to": "tower", "max_flow": "10 L/s", "run": run}
    site["links"]["well"] = well | sites.FLAT_OUT
    return site


def test_a_drive_without_a_counter_runs_on_through_the_loss_of_etcd_and_then_of_the_active_one(tmp_path):
    with Rig(tmp_path, drive_alone()) as rig:
        active, standby = rig.start()
        active.wait_for(lambda: rig.plant.flows["well"])
        since, (member,) = rig.plant.time, rig.members
        member.kill()
        rig.wait_for_writes(TAKEOVER + 1)
        assert "no_active" not in standby.alarms()
        member.start()
        assert rig.paired() == (active, standby)
        assert len({each.connection for each in rig.plant.requests}) == 1, "the standby must keep off it"
        active.kill()
        standby.wait_to_be("active")
        rig.wait_for_writes(1.0)
        assert {each.values for each in rig.writes(since)} == {(ON,)}
        rig.assert_unharmed(since)


def test_with_nobody_in_control_the_standby_calls_and_the_last_active_one_may_come_back(tmp_path):
    with web_server() as server:
        site = pairs.table()
        site["alarms"] |= {"webhook": server.url("hook", "http"), "heartbeat": server.url("beat", "http")}
        with Rig(tmp_path, site) as rig:
            active, standby = rig.start()
            wait_for(lambda: server.to("beat"))
            rig.members[0].kill()
            assert active.post("mode", links=["spare"], mode="off").json() == {"saved": False}
            wait_for(lambda: [post for post in server.to("hook") if post["kind"] == "etcd_lost"])
            active.kill()
            (call,) = wait_for(lambda: [post for post in server.to("hook") if post["kind"] == "no_active"])
            assert "the watchdog counters stand still" in call["message"]
            assert standby.post("alarms/acknowledge", alarms=[{"kind": "no_active"}]).status_code == 200
            assert (
                [post["kind"] for post in server.to("hook")].count("etcd_lost") == len(server.to("beat")) == 1
            )

            active.start().wait_until_started().wait_to_be("active")
            assert [link["mode"] for link in active.state()["links"].values()] == ["auto", "auto", "off"]
            standby.wait_for(lambda: "no_active" not in standby.alarms())
            assert (standby.role, rig.late_writes()) == ("standby", [])


def test_the_calls_and_the_learnt_demand_go_on_from_where_the_dead_instance_left_them(tmp_path):
    with web_server() as server:
        site, hourly = pairs.table(), np.full((1, 504), 2**-7)
        steps = [{"to": [server.url("duty")]}, {"to": [server.url("chief")], "after": "10 s"}]
        site["alarms"] |= {"call_out": steps, "priorities": {"bad_sensor": "high"}}

        def told(person):
            return [post for post in server.to(person) if "pond" in post["title"] + post["message"]]

        with Rig(tmp_path, site) as rig:
            active, standby = rig.first, rig.second
            DemandFile(active.state_dir).close(LearntDemand(zones=["tower"], hourly=hourly))
            active.start().wait_until_started().wait_to_be("active")
            standby.start()
            rig.paired()
            rig.plant.inject("sensor_invalid", tank="pond")
            wait_for(lambda: told("duty"))
            standby.wait_for(lambda: "bad_sensor" in standby.alarms())
            rig.wait_for_writes(2.0)  # a call in the last moment before a death is made again
            active.kill()
            wait_for(lambda: told("chief"))
            assert len(told("duty")) == 1
            standby.process.stop()
            learnt = unpack_demand((standby.state_dir / "demand.npz").read_bytes())
            assert np.nanmedian(learnt.hourly[learnt.zones.index("tower")]) == 2**-7


def test_three_members_with_tls_and_a_login_and_two_plants_that_differ(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "etcd.pem"
    )
    members = etcd.cluster(tmp_path, 3, "--cert-file", own, "--key-file", own, scheme="https")
    login = {"username": "pair", "password": "env:ETCD_SECRET", "tls": {"ca": str(ca)}}
    with Rig(tmp_path, members=members, **login) as rig:
        for command in (
            "user add root:other", "user add pair:hunter22", "role add pair", "user grant-role pair pair",
            "role grant-permission pair --prefix readwrite /stillwell/", "auth enable",
        ):  # fmt: skip
            line = ["etcdctl", "--endpoints", members[0].url, "--cacert", ca, *command.split()]
            subprocess.run(line, check=True, capture_output=True)
        first, second, secret = rig.first, rig.second, {"ETCD_SECRET": "hunter22"}
        first.start(secret).wait_until_started().wait_to_be("active")
        saved = second.path.read_text()
        second.path.write_text(saved.replace('"1000 m^2"', '"999 m^2"'))
        second.start(secret).wait_until_started()
        for instance in (first, second):
            instance.wait_for(lambda i=instance: "differ in tanks" in json.dumps(i.alarms()))
        assert "differ in tanks" in first.post("switch-over").json()["detail"]
        second.path.write_text(saved.replace('"1000 m^2"', '"10000000 cm^2"'))
        second.signal(signal.SIGHUP)
        assert rig.paired() == (first, second)

        since = rig.plant.time
        members[0].kill()
        rig.wait_for_writes(LEASE)
        first.wait_for(lambda: first.post("mode", links=["spare"], mode="off").json()["saved"])
        first.kill()
        second.wait_to_be("active")
        assert second.state()["links"]["spare"]["mode"] == "off"
        assert "hunter22" not in first.process.output + second.process.output
        rig.assert_unharmed(since)
