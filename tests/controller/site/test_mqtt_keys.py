import re
import sys
import tomllib

import pytest

from controller import SiteError
from controller.service.reload import load_to_run
from tests.controller.web.standin import table
from tests.support.processes import ROOT
from tests.support.sites import parsed, save

KEYS = {
    "url": "mqtt://127.0.0.1",
    "group": "Water",
    "node": "hill",
    "username": "ada",
    "password": "hunter22",
}


def test_the_examples_of_the_manual():
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/mqtt.md").read_text("utf-8"), re.DOTALL)
    urls = [str(parsed(table(**tomllib.loads(example))).mqtt.url) for example in examples]
    assert urls == ["mqtt://127.0.0.1:1883", "mqtts://scada.water.example:8883"]


def test_a_site_does_not_show_its_password():
    site = parsed(table(mqtt=KEYS))
    assert "hunter" not in f"{site!r} {site.mqtt} {site.mqtt.password}"


@pytest.mark.parametrize(
    ("mqtt", "words"),
    [
        (KEYS | {"url": "mqtt://ada:hunter22@broker"}, "move it to mqtt.username"),
        (KEYS | {"url": "mqtt://ada:hunter22"}, "not a broker's URL"),
        (KEYS | {"url": "tcp://broker"}, "not a broker's URL"),
        (KEYS | {"url": "mqtt://a..b"}, "not a broker's URL"),
        (KEYS | {"node": "a/b"}, "cannot hold"),
        (KEYS | {"primary_host": "#"}, "cannot hold"),
        (KEYS | {"group": "STATE"}, "another group"),
        (KEYS | {"group": ""}, "1 to 100"),
        (KEYS | {"password": ["hunter22"]}, "text in quotes"),
        (KEYS | {"password": "env:hunter22!"}, "names no variable"),
        (KEYS | {"pasword": "hunter22"}, "did you mean"),
        ({key: value for key, value in KEYS.items() if key != "username"}, "username: is missing"),
        (KEYS | {"tls": {"ca": "ca.pem"}}, "would not be used"),
        (KEYS | {"url": "mqtts://broker", "tls": {"key": "key.pem"}}, "tls.certificate: is missing"),
        ([{"password": "hunter22"}], "must be a table"),
    ],
)
def test_a_mistake_is_named_without_the_password(mqtt, words):
    with pytest.raises(SiteError, match=words) as refusal:
        parsed(table(mqtt=mqtt))
    assert len(refusal.value.problems) == 1
    assert "hunter" not in str(refusal.value)


def test_the_service_refuses_what_could_never_work(tmp_path, monkeypatch):
    pytest.importorskip("paho.mqtt.client", reason='the extra "mqtt" is not installed')
    path = save(table(mqtt=KEYS | {"password": "env:BROKER_PASSWORD"}), tmp_path / "site.toml")
    monkeypatch.delenv("BROKER_PASSWORD", raising=False)
    with pytest.raises(SiteError, match="BROKER_PASSWORD holds no password"):
        load_to_run(path, False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.enums", None)
    with pytest.raises(SiteError, match=r"pip.* install .*paho-mqtt"):
        load_to_run(path, True)
