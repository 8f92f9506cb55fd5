"""The cost of a model's run, judged by the engine stepping the same model by itself."""

from datetime import UTC, datetime

import pytest

from plant_sim.epanet import toolkit as en
from plant_sim.offline.controllers import Contender
from plant_sim.offline.simulate import Trial, simulate
from tests.plant_sim.epanet.models import DAY, HOUR, changed
from tests.support import sites


def plain_cost(model, price):
    project, cost, step = en.createproject(), 0.0, 1
    en.open(project, str(model), str(model.with_suffix(".txt")), "")
    en.openH(project)
    en.initH(project, 0)
    while step:
        time = en.runH(project)
        powers = {p: en.getlinkvalue(project, en.getlinkindex(project, p), en.ENERGY) for p in price(0)}
        step = en.nextH(project)
        cost += sum(power * step / HOUR * price(time)[pump] for pump, power in powers.items())
    en.deleteproject(project)
    return cost


def test_every_pump_is_paid_for_from_the_models_clock_time_on(tmp_path):
    model = tmp_path / "hill.inp"
    opened = (" standby  Closed", " standby  Closed\n booster  Open")
    model.write_text(changed(opened, (" Duration 48:00", " Duration 24:00\n Start ClockTime 5 pm")))
    table = sites.blank("2 min") | {"sim": {"epanet": {"model": str(model)}}}
    table["tariffs"] = {"rare": {"prices": {"00:00": 9}}, "usual": {"prices": {"07:00": 0.3, "21:00": 0.1}}}
    table["sources"]["works"] = {"target": "50 %"}
    table["tanks"]["east"] = {"diameter": "12 m", "height": "5 m", "min_level": "0.5 m", "max_level": "5 m"}
    pump = {"kind": "pump", "from": "works", "to": "east", "max_flow": "35 L/s", "pumps": 1, "power": "1 W"}
    table["links"] = {"duty": pump | {"tariff": "rare"}, "standby": pump | {"tariff": "usual"}}
    table["links"]["reducer"] = pump | {"tariff": "usual"}

    def price(time):
        usual = 0.3 if 7 <= (17 + time / HOUR) % 24 < 21 else 0.1
        return {"duty": 9, "standby": usual, "booster": usual}

    outcome = simulate(Trial(sites.parsed(table), DAY), Contender)
    assert outcome.bill.times[0] == datetime(2024, 1, 1, 17, tzinfo=UTC).timestamp()
    assert outcome.bill.total == pytest.approx(plain_cost(model, price), rel=1e-4)
    assert "does not drive are on the tariff usual" in " ".join(outcome.bill.notes())
