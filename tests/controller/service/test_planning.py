"""The planner's process, beside a real service."""

import asyncio
import os
import signal
import time
from contextlib import closing

import pytest

from controller.planning.plan import Plan
from controller.service.planner_process import PlannerProcess
from controller.service.runner import Service
from controller.supervisor import plan_follower
from tests.support import sites
from tests.support.planned import DAY_NIGHT, PlannedLoop, town
from tests.support.processes import wait_for


def test_the_process_gives_the_same_plan_and_comes_back_when_killed():
    loop = PlannedLoop(town())
    loop.answer = lambda situation: None
    loop.run()
    question = loop.site, loop.asked[0], loop.plant.prices, loop.plant.start
    with closing(PlannerProcess()) as process:
        assert process.plan(*question).flows.tolist() == loop.plan(loop.asked[0]).flows.tolist()
        process.kill()
        wait_for(lambda: isinstance(process.plan(*question), Plan))


def test_a_planner_that_cannot_start_says_so(monkeypatch):
    monkeypatch.setattr("sys.executable", "/no/such/python")
    assert "cannot be started" in PlannerProcess().plan(None, None, None, 0.0)


@pytest.mark.parametrize("observing", [False, True])
def test_the_cycle_goes_on_while_the_planner_hangs(plant_for, tmp_path, monkeypatch, observing):
    table = sites.steady() | {"tariffs": {"grid": DAY_NIGHT}}
    table["links"]["plc.pump"] |= {"tariff": "grid", "power": "4 kW"}
    service = Service(plant_for(table).site_path, tmp_path / "state", observing)
    for gap in ("_AFTER_A_CHANGE", "_AFTER_A_FAILURE"):
        monkeypatch.setattr(plan_follower, gap, 0.0)
    seen = []
    service.on_cycle.append(lambda snapshot: seen.append(snapshot.plan.problem))

    def story():
        wait_for(lambda: service.latest and service.latest.plan.plan)
        assert service.latest.plan.plan.posix == pytest.approx(time.time() - time.monotonic(), abs=1)
        hung = service._planning._process._process
        os.kill(hung.pid, signal.SIGSTOP)
        with monkeypatch.context() as impatient:
            impatient.setattr(plan_follower, "PLAN_TIME", 0.5)
            service._rig.supervisor.follower.plan_again()
            wait_for(lambda: "did not answer" in (seen[-1] or ""))
        wait_for(lambda: hung.poll() is not None and service.latest.plan.plan)
        return service._planning._process._process

    async def run():
        running = asyncio.create_task(service.run())
        try:
            return await asyncio.to_thread(story)
        finally:
            service.stop()
            await running

    assert asyncio.run(run()).poll() is not None
