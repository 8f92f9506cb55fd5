"""Small sites with a tariff, and the supervisor following a real planner on the simulator's plant."""

from controller.planning.planner import Planner
from tests.controller.supervisor.offline import Loop

DAY_NIGHT = {"prices": {"07:00": 0.28, "21:00": 0.07}}
HOUR, DAY = 3600, 86400


def pump(tail, head, flow, **keys):
    return {"kind": "pump", "from": tail, "to": head, "max_flow": f"{flow} L/s", **keys}


def tank(area, most, **keys):
    limits = {"height": "5 m", "min_level": "0.5 m", "max_level": "4.5 m"}
    return {"area": f"{area} m^2", **limits, "max_demand": f"{most} L/s", "reserve": "25 %", **keys}


def town(level=3.0, tariff=DAY_NIGHT, **link):
    """Two pumps of 15 L/s fill a tank that holds eleven hours of its demand. The reserve is at 1.5 m."""
    station = {"pumps": 2, "min_run": "10 min", "min_rest": "10 min", "tariff": "grid", "power": "20 kW"}
    link = {key: value for key, value in (station | link).items() if value is not None}
    return {
        "format": 1,
        "control": {"period": "100 s", "on_unknown_level": "estimate"},
        "tariffs": {"grid": tariff},
        "sources": {"works": {"target": "70 %"}},
        "tanks": {"tower": tank(100, 20, mean_demand="10 L/s")},
        "links": {"well": pump("works", "tower", 30, **link)},
        "sim": {"tanks": {"tower": {"initial_level": f"{level} m", "demand": "10 L/s", "noise": "2 mm"}}},
    }


def with_hill(table, **link):
    """A booster of 8 L/s takes 3 L/s on to a second tank."""
    table["tanks"]["hill"] = tank(40, 6, mean_demand="3 L/s")
    table["links"]["booster"] = pump("tower", "hill", 8, **link)
    table["sim"]["tanks"]["hill"] = {"initial_level": "3.3 m", "demand": "3 L/s", "noise": "2 mm"}
    return table


class PlannedLoop(Loop):
    """`answer` takes each situation, and may be replaced by one that fails, lies or keeps silent."""

    def __init__(self, table):
        super().__init__(table)
        self.planner, self.asked = Planner(self.site), []

    @property
    def follower(self):
        return self.supervisor.follower

    def plan(self, situation):
        return self.planner.plan(situation, self.plant.prices, self.plant.start)

    def answer(self, situation):
        self.follower.receive(self.plan(situation))

    def run(self, cycles=1):
        for _ in range(cycles):
            snapshot = super().run()
            if situation := self.follower.request(snapshot.decision):
                self.asked.append(situation)
                self.answer(situation)
        return snapshot


def first_plan(table):
    loop = PlannedLoop(table)
    return loop.run(2).plan.plan
