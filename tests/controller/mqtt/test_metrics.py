import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from controller.alarms import Alarm
from controller.mqtt.alarm_metrics import SUBJECTS, AlarmMetrics
from controller.mqtt.bd_seq import BdSeq
from controller.mqtt.metric import DataType, folders
from controller.mqtt.outage import Outage
from controller.mqtt.plant_metrics import PlantMetrics
from controller.mqtt.times import Times
from controller.site.operations import AlarmKind
from controller.supervisor import Tag
from tests.controller.web.standin import ODD, StandIn, equipped, overruled, switches
from tests.support.processes import ROOT

MANUAL = (ROOT / "docs/mqtt.md").read_text(encoding="utf-8")
TYPES = {DataType.INT64: int, DataType.DOUBLE: float, DataType.BOOLEAN: bool, DataType.STRING: str}


def named(values):
    assert all(value is None or type(value) is TYPES[m.datatype] for m, value in values.items())
    return {metric.name: value for metric, value in values.items()}


@pytest.fixture
def service(tmp_path):
    site = equipped()
    site["links"]["supply"] |= {
        "power": ["2 kW", "5 kW"],
        "meter": {"device": "plc", "address": "input:20", "type": "uint16", "unit": "mL/s"},
    }
    return StandIn(tmp_path, site)


@settings(derandomize=True, max_examples=100)
@given(st.sets(st.text("aAxX2Ff_/.é -(🚰", min_size=1, max_size=7), max_size=8))
@example({"a/b", "a_x2F_b", "a_X2f_b", "A/b", "_x2F/"})
def test_names_stay_distinct_and_valid(names):
    found = {name: folder.removeprefix("tanks/") for name, folder in folders("tanks", names).items()}
    assert len({folder.lower() for folder in found.values()}) == len(names)
    for name, folder in found.items():
        assert re.fullmatch(r"\w[\w ':()-]*", folder)
        assert re.sub("_x([0-9A-F]+)_", lambda code: chr(int(code[1], 16)), folder) == name


def test_the_manual_has_every_metric_and_the_right_names(service):
    for metric in PlantMetrics(service.site).metrics:
        assert re.search(rf"[/`]{metric.name.rpartition('/')[2]}`", MANUAL), metric
    for kind in (kind for kinds in SUBJECTS.values() for kind in kinds):
        assert kind in get_args(AlarmKind)
        assert f"`{kind}`" in MANUAL
    rows = re.findall(r"^\| `(.*?)`.*?\| `(.*?)` \|", MANUAL.split("### Names")[1], re.MULTILINE)
    assert len(rows) == 5
    assert {f"/{new}" for _, new in rows} < set(folders("", [old for old, _ in rows] + ["tower"]).values())


def test_values(service):
    first = service.step()

    def read(**changes):
        return named(PlantMetrics(service.site).read(overruled(first, changes)))

    link, pump = "links/supply", "links/supply/pumps/P1"
    calm = read(**switches(high=1.0))
    assert [calm[f"tanks/north/{key}"] for key in ("quality", "low_switch", "high_switch")] == [
        "good", False, True,
    ]  # fmt: skip
    assert [calm[f"{link}/{key}"] for key in ("flow", "metered", "power")] == [0.005, False, 2000]
    assert [calm[f"{pump}/{key}"] for key in ("state", "running", "starts")] == ["running", True, 1]
    assert calm["sources/river/target"] == 0.5

    metered = read(meters=[0.004, np.nan])
    assert [metered[f"{link}/{key}"] for key in ("flow", "metered", "setpoint")] == [0.004, True, 0.005]
    lost = read(lost={"plc": "no reply"})
    assert lost["devices/plc/lost"] is True
    assert {lost[name] for name in (f"{link}/flow", f"{link}/power", f"{pump}/state", f"{pump}/running")} == {
        None
    }
    tag = Tag(id="1", subject="supply/P1", user="ada", note="new seal", since=86_400.0)
    tagged = read(tags={(0, 0): (tag,)})
    assert (tagged[f"{pump}/tagged_out"], tagged[f"{link}/tagged_out"]) == (True, False)
    assert tagged[f"{pump}/tags"] == "ada, since 1970-01-02 00:00 UTC: new seal"


def test_every_alarm_has_a_metric_of_its_own_or_of_its_kind(service):
    metrics = AlarmMetrics(service.site)
    subjects = {"tank": ODD, "zone": ODD, "link": "supply", "pump": f"supply/{ODD}", "device": "far"}
    subject_of = {kind: subjects[sort] for sort, kinds in SUBJECTS.items() for kind in kinds}
    for kind in get_args(AlarmKind):
        alarm = Alarm(kind, subject_of.get(kind, "x"), "high", "unacknowledged", "Wrong", 0.0)
        values = named(metrics.read([alarm]))
        (raised,) = (name for name, value in values.items() if value is True)
        assert raised.endswith(f"alarms/{kind}")
        assert (values["alarms/active"], values["alarms/unacknowledged"]) == (1, 1)
        assert not any(metrics.read([replace(alarm, shelved_until=1.0)]).values())


def test_a_short_outage_is_no_alarm_and_a_short_session_ends_none(monkeypatch):
    now = [100.0]
    monkeypatch.setattr("controller.mqtt.outage.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    outage = Outage(Times())
    outage.note("refused")
    assert outage.alarm(standing=False) is None
    now[0] += 31
    assert "refused" in outage.alarm(standing=False)
    outage.note_success("mqtt://broker", lasted=10)
    assert (outage.alarm(standing=False), bool(outage.alarm(standing=True))) == (None, True)
    outage.note_success("mqtt://broker", lasted=15)
    assert outage.alarm(standing=True) is None


@pytest.mark.parametrize("content", [b"", b"\xff", b"[]", b"{}", b'{"bd_seq": 1e999}', b'{"bd_seq": "x"}'])
def test_a_damaged_bd_seq_starts_again(tmp_path, content):
    (tmp_path / "mqtt.json").write_bytes(content)
    BdSeq(tmp_path).use()
    assert BdSeq(tmp_path).next == 1
