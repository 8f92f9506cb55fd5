"""Two instances, a virtual plant and a real etcd, with the faults that a pair must ride out."""

import copy
import signal
import tomllib
from contextlib import ExitStack
from itertools import pairwise
from urllib.parse import urlsplit

import httpx

from controller.web.users import add_token
from plant_sim import VirtualPlant
from tests.support import sites
from tests.support.etcd import Cable, Etcd
from tests.support.processes import Process, service_command, wait_for

LEASE, PERIOD, WATCHDOG = 3, 0.25, 6
TAKEOVER = LEASE + 2 * PERIOD + 1
WRITES = (5, 6, 15, 16)


def table():
    """A station that runs for ever, a pump that holds its tank just under the maximum, and a spare link."""
    site = sites.blank(f"{PERIOD} s") | {"name": "Pair", "alarms": {"delay": "0.5 s"}}
    site["sources"]["river"] = {"target": "50 %"}
    for device in ("plc", "far"):
        sites.add_device(site, device, watchdog=f"{WATCHDOG} s", timeout="500 ms")
    sites.add_tank(site, "tower", "plc", 0.6, "9 L/s", area="100 m^2", max_demand="10 L/s")
    sites.add_station(site, "wells", "plc", "river", "tower", min_rest="10 min", **sites.FLAT_OUT)
    sites.add_tank(site, "brim", "far", 1.35, "2 L/s", area="0.5 m^2", max_demand="2 L/s")
    site["sim"]["tanks"]["brim"]["noise"] = "2 mm"
    sites.add_link(site, "feed", "far", "river", "brim", **sites.FLAT_OUT)
    sites.add_tank(site, "pond", "far", 0.6, area="1000 m^2")
    sites.add_link(site, "spare", "far", "river", "pond", **sites.FLAT_OUT)
    return site


class Instance:
    """It has a copy of the site in which etcd and each device lie behind cables of its own."""

    def __init__(self, stack, folder, site, members, standby):
        self._stack, self.state_dir, self.site = stack, folder / "state", copy.deepcopy(site)
        folder.mkdir()
        self.to_etcd = [stack.enter_context(Cable(member.port)) for member in members]
        self.to_devices = {}
        for name, device in self.site["devices"].items():
            url = urlsplit(device["url"])
            self.to_devices[name] = cable = stack.enter_context(Cable(url.port))
            device["url"] = f"{url.scheme}://127.0.0.1:{cable.port}"
        scheme = urlsplit(members[0].url).scheme
        urls = [f"{scheme}://127.0.0.1:{cable.port}" for cable in self.to_etcd]
        self.site["standby"] = {"etcd": urls, "lease": f"{LEASE} s"} | standby
        self.path = sites.save(self.site, folder / f"{folder.name}.toml")
        token = add_token(self.state_dir, "ann", "operator")
        headers = {"Authorization": f"Bearer {token}"}
        self._http = stack.enter_context(
            httpx.Client(headers=headers, trust_env=False, timeout=60, verify=False)
        )

    def start(self, env=None):
        self.process = self._stack.enter_context(Process(service_command(self.path, self.state_dir), env))
        self._stack.callback(self.process.popen.kill)
        return self

    def wait_until_started(self):
        self.process.wait_for_event("started")
        return self

    @property
    def url(self):
        return self.process.wait_for_event("console_listening")["url"]

    def get(self, path):
        return self._http.get(f"{self.url}{path}")

    def post(self, command, **body):
        return self._http.post(f"{self.url}/api/v1/{command}", json=body)

    def state(self):
        return self.get("/api/v1/state").json()

    @property
    def role(self):
        return self.state().get("role")

    def alarms(self):
        return {alarm["kind"]: alarm for alarm in self.state()["alarms"] if alarm["state"] != "cleared"}

    def wait_for(self, condition, what="the condition"):
        return self.process.wait_for(condition, what, every=0.05)

    def wait_to_be(self, role):
        self.wait_for(lambda: self.role == role, f"the role {role}")

    def cut_from_etcd(self, cut=True):
        for cable in self.to_etcd:
            cable.is_cut = cut

    def signal(self, number):
        self.process.popen.send_signal(number)

    def kill(self):
        self.process.stop(signal.SIGKILL)


class Rig(ExitStack):
    def __init__(self, folder, site=None, members=None, **standby):
        super().__init__()
        self.members = [self.enter_context(each) for each in members or [Etcd(folder)]]
        self.plant = self.enter_context(VirtualPlant(sites.save(site or table(), folder / "plant.toml")))
        served = tomllib.loads(self.plant.site_path.read_text())
        self.first, self.second = (
            Instance(self, folder / name, served, self.members, standby) for name in "ab"
        )
        for member in self.members:
            member.wait_until_ready()

    def start(self):
        """The active instance and the standby, once they have paired."""
        for instance in (self.first, self.second):
            instance.start()
        return self.paired()

    def paired(self):
        def found():
            states = {each: each.wait_until_started().state() for each in (self.first, self.second)}
            roles = {state["role"]: each for each, state in states.items()}
            if len(roles) == 2 and states[roles["active"]]["pair"]["why_no_switch"] is None:
                return roles["active"], roles["standby"]
            return None

        logs = (self.first.process.lines, self.second.process.lines)
        return wait_for(
            found, lambda: "a pair:\n" + "\n".join("".join(log[-15:]) for log in logs), every=0.05
        )

    def writes(self, since=0.0):
        return [each for each in self.plant.requests if each.function in WRITES and each.time >= since]

    def wait_for_writes(self, seconds):
        """Until the devices have been written to for so long."""
        until = self.plant.time + seconds
        wait_for(lambda: self.writes(until), "more writes", every=0.1)

    def late_writes(self, since=0.0):
        """Those that a device got on one connection after it had had one on a later connection."""
        newest, late = {}, []
        for each in self.writes(since):
            if each.connection < newest.setdefault(each.device, each.connection):
                late.append(each)
            newest[each.device] = max(newest[each.device], each.connection)
        return late

    def longest_silence(self, since):
        """Between two writes to one device."""
        writes = self.writes(since)
        times = [[since, *(each.time for each in writes if each.device == name)] for name in self.plant.urls]
        return max(later - earlier for each in times for earlier, later in pairwise(each))

    def switchings(self, since):
        """How often a coil was written with another value than it held."""
        held, changes = {}, 0
        for each in self.writes():
            if each.function in (5, 15):
                before, held[each.device, each.address] = held.get((each.device, each.address)), each.values
                changes += each.time >= since and before not in (None, each.values)
        return changes

    def assert_unharmed(self, since, late=0):
        assert not any(self.plant.watchdog_trips.values())
        assert not self.plant.crossings
        assert len(self.late_writes(since)) <= late
        assert self.switchings(since) == 0
