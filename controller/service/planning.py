"""Carries the follower's requests to the planner, and its answers back. The cycle never waits for either."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import structlog

from controller.planning.plan import Plan
from controller.planning.prices import Prices
from controller.service.planner_process import PlannerProcess
from controller.supervisor import PlanFollower, Snapshot

log = structlog.get_logger()


class Planning:
    """It starts no thread and no process until a site asks for a plan."""

    def __init__(self, on_answer: Callable[[], None]) -> None:
        """`on_answer` is called on another thread."""
        self._on_answer, self._process = on_answer, PlannerProcess()
        self._thread = ThreadPoolExecutor(1, "planner")
        self._asked: tuple[PlanFollower, Future[Plan | str]] | None = None
        self._prices: Prices | None = None

    def before_step(self, follower: PlanFollower | None) -> None:
        if self._asked is None:
            return
        asker, answer = self._asked
        if asker is not follower or not asker.is_waiting:  # the site was reloaded, or the answer is late
            if answer.done():
                self._asked = None
            else:
                self._process.kill()
        elif answer.done():
            self._asked = None
            if error := answer.exception():
                log.error("planner_failed", message="cannot ask the planner", exc_info=error)
                asker.fail(f"the planner cannot be asked ({type(error).__name__}); see the log")
            elif isinstance(plan := answer.result(), str):
                asker.fail(plan)
            else:
                asker.receive(plan)

    def after_step(self, follower: PlanFollower | None, snapshot: Snapshot, prices: Prices) -> None:
        if follower is None or self._asked:
            return
        if prices is not self._prices:
            self._prices = prices
            follower.plan_again()
        if situation := follower.request(snapshot.decision):
            posix = time.time() - time.monotonic()
            answer = self._thread.submit(self._process.plan, snapshot.site, situation, prices, posix)
            answer.add_done_callback(lambda _: self._on_answer())
            self._asked = follower, answer

    def close(self) -> None:
        while self._asked and not self._asked[1].done():  # its process may only now be starting
            self._process.kill()
            time.sleep(0.01)
        self._thread.shutdown()
        self._process.close()
