"""Decides which of two instances is active. It runs on the cycle's loop, so a hung cycle loses the lease.

this instance   and                                                          so it
is active       holds the key                                                goes on, and shares its state
is active       finds the key free, in its own term                          takes the key again
is active       finds that the other has had the key                         stands down
is active       has lost etcd                                                goes on while its permit does
stands by       finds the key free, and the counters still or handed over    takes the key, and takes over
stands by       has lost etcd, and the last term was its own                 goes on with it, once sure
stands by       has lost etcd otherwise                                      never takes over
"""

import asyncio
import hmac
import math
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import structlog

from controller.site.model import Site
from controller.standby.direct_line import Answer, DirectLine, Question
from controller.standby.etcd import EtcdError
from controller.standby.lookout import Lookout
from controller.standby.outgoing import Make, Outgoing, Then
from controller.standby.permit import Permit, is_of_term, now
from controller.standby.plant_digest import differences, plant_digest
from controller.standby.records import Member, Term
from controller.standby.store import Roll, Store
from controller.standby.succession import Succession, is_untouched, may_lack_stops, nobody_writes
from controller.standby.troubles import Facts, PairView, describe, unfitness

Result = TypeVar("Result")

_SURE_OF_REACH = 3.0  # seconds; the active instance finds a device that is back sooner than this
_EXPIRY_DELAY = 0.6  # seconds by which etcd may be late in ending a lease
_AFTER_A_REFUSAL = 2.0  # seconds until a write that nobody waits for is tried again

log = structlog.get_logger()


class Follower(Protocol):
    def follow(self, values: dict[str, bytes], is_live: bool) -> None:
        """Take the other instance's values in place of this one's. `is_live`: it is still at work."""

    def remember(self, term: Term) -> None:
        """The term that this instance's state belongs to."""

    def wake(self) -> None:
        """The role is about to change, or the counters should be moved."""


class Pair:
    """`view` and `answer` are for any thread. All else belongs to the event loop."""

    def __init__(self, site: Site, author: str, term: Term, follower: Follower) -> None:
        """Raises UserError if a certificate cannot be loaded."""
        assert site.standby
        self._settings, self._author, self._term, self._follower = site.standby, author, term, follower
        self._store, self._line = Store(site), DirectLine(site)
        self._etcd_thread, self._line_thread = (ThreadPoolExecutor(1, name) for name in ("etcd", "other"))
        self._every = min(self._settings.lease / 15, 0.25)
        self._outgoing, self._wake = Outgoing(self._note_unshared_stop), asyncio.Event()
        self._token, self.console = secrets.token_hex(16), "http://127.0.0.1"
        self._tasks: list[asyncio.Task[None]] = []
        self.permit: Permit | None = None
        self.succession: Succession | None = None
        self.lookout: Lookout | None = None
        self.willing = True
        self.roll: Roll | None = None
        self._other: Member | None = None
        self._revisions: dict[str, int] = {}
        self._began = self._renewed_at = self._attended_at = self._stood_down_at = now()
        self._heard_at = self._fed_until = self._hold_until = self._write_at = -math.inf
        self._etcd_fault = self._write_fault = ""
        self._handing_over = self._releasing = self._unshared_here = self._unshared_there = False
        self._lock, self._claiming = threading.Lock(), False
        self.use(site)

    def use(self, site: Site) -> None:
        """At the start, and after each reload."""
        self._period, self._plant, self._differing = site.control.period, plant_digest(site), list[str]()
        if self.permit:
            self.permit.period = self._period

    def start(self) -> None:
        self._began = self._renewed_at = self._attended_at = self._stood_down_at = now()
        self._tasks = [asyncio.create_task(work) for work in (self._keep_rounds(), self._keep_asking())]

    def check(self) -> None:
        for task in self._tasks:
            if task.done():
                task.result()  # they end only by a fault in this program

    async def close(self) -> None:
        """Shares what is left, if it can, and gives the lease up."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._recent_roll:
            with suppress(EtcdError):
                while self.roll and self.roll.holder == "this" and self._outgoing and await self._write():
                    pass
                await self._call(self._store.leave)
        self._outgoing.failed()
        for thread in (self._etcd_thread, self._line_thread):
            thread.shutdown(wait=False, cancel_futures=True)

    def share(self, name: str, make: Make, then: Then | None = None, stops: bool = False) -> None:
        """`then` hears whether etcd has this value, or a later one."""
        self._outgoing.add(name, make, then, stops)
        self._wake.set()

    def stand_down(self, hand_over: bool) -> None:
        """Call it once no request to a device is under way."""
        assert self.permit
        self.permit.end("it hands over")
        self._releasing, self._handing_over = hand_over or self.permit.was_opposed, hand_over
        self._hold_until = now() + self._settings.lease * hand_over
        self._stood_down_at = now() if hand_over else self.permit.counted_at
        self.permit, self._claiming, self._attended_at = None, False, now()
        self._wake.set()

    def fed(self) -> None:
        """This instance has just finished a cycle."""
        self._fed_until = now()

    @property
    def _recent_roll(self) -> Roll | None:
        return self.roll if now() - self._heard_at < self._settings.lease and not self._etcd_fault else None

    @property
    def _was_ours(self) -> bool:
        return self._term.author == self._author

    @property
    def successor(self) -> Member | None:
        """The other instance, if it is fit to take over."""
        others = roll.others if (roll := self._recent_roll) else ()
        return next((other for other in others if not unfitness(self._plant, other)), None)

    @property
    def is_followed(self) -> bool:
        """Whether the other instance is known to be active."""
        roll = self._recent_roll
        return roll is not None and roll.holder == "other" and roll.active in roll.others

    @property
    def awaits_successor(self) -> bool:
        """It has stood down on its way to a stop, and may yet have to take the links back to stop them."""
        waited = now() - self._stood_down_at
        return not (self.willing or self.is_followed) and waited < 2 * self._settings.takeover(self._period)

    @property
    def is_settled(self) -> bool:
        """Whether it has had the time to find out which instance is to be active."""
        return self.is_followed or now() - self._began > self._settings.takeover(self._period)

    def view(self) -> PairView:
        permit, lease = self.permit, self._settings.lease
        return describe(
            Facts(
                active=permit is not None and permit.is_current,
                other=self._other,
                roll=self._recent_roll,
                plant=self._plant,
                differing=self._differing,
                etcd_fault=self._etcd_fault if now() - self._renewed_at > lease / 2 else "",
                write_fault=self._write_fault,
                unattended=now() - self._attended_at > self._settings.takeover(self._period),
                counters=self._counters_in_words(),
                slow_lease=self._store.granted if self._store.granted > lease else None,
            )
        )

    def _counters_in_words(self) -> str:
        if (lookout := self.lookout) is None or not lookout.has_witnesses:
            return ""
        if lookout.is_moving:
            return "another master moves the watchdog counters"
        return "no watchdog counter can be read" if lookout.is_blind else "the watchdog counters stand still"

    def answer(self, question: Question) -> Answer | None:
        """To the other instance. None for anybody else."""
        if not hmac.compare_digest(question.token.encode(errors="replace"), self._token.encode()):
            return None
        with self._lock:
            is_last = question.term is not None and question.term >= self._term.number
            if promised := is_last and not self._claiming and not self._is_in_touch():
                self._hold_until = max(self._hold_until, now() + self._settings.lease)
                self._attended_at, self._unshared_there = now(), question.has_unshared_stop
            return Answer(active=bool((permit := self.permit) and permit.is_current), promised=promised)

    def _is_in_touch(self) -> bool:
        return now() - self._heard_at < self._settings.lease / 4 + self._every

    def _note_unshared_stop(self, unshared: bool) -> None:
        self._unshared_here = unshared
        if self.permit and self.permit.has_unshared_stop != unshared:
            self.permit.has_unshared_stop = unshared
            self._follower.wake()

    async def _call(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._etcd_thread, work)

    def _member(self) -> Member:
        return Member(
            author=self._author,
            console=self.console,
            token=self._token,
            plant=self._plant,
            reaches=self.lookout.reaches_for(0.0) if self.lookout else None,
            has_reached=bool(self.lookout and self.lookout.reaches_for(_SURE_OF_REACH)),
            willing=self.willing,
            hands_over=self._handing_over and not self._releasing,
        )

    async def _keep_rounds(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self._round()
            except EtcdError as error:
                if not self._etcd_fault:
                    log.warning("etcd_lost", message=f"etcd does not answer: {error}")
                self._etcd_fault = str(error)
                self._outgoing.failed()
            if self.permit is None:
                self._claiming = False
            with suppress(TimeoutError):
                async with asyncio.timeout(self._every):
                    await self._wake.wait()

    async def _round(self) -> None:
        asked_at, permit = now(), self.permit
        roll = await self._call(partial(self._store.renew, self._member()))
        if self._etcd_fault:
            log.info("etcd_back", message="etcd answers again")
        self._renewed_at, self._etcd_fault = asked_at, ""
        if now() - asked_at > self._settings.lease / 2 + _EXPIRY_DELAY or permit is not self.permit:
            self._wake.set()  # much may have changed since, as after a pause
            return
        self._hear(roll, asked_at)
        await (self._lead(permit, roll, asked_at) if permit else self._stand_by(roll, asked_at))

    def _hear(self, roll: Roll, asked_at: float) -> None:
        self.roll, self._heard_at = roll, asked_at
        self._other = roll.active if roll.active in roll.others else next(iter(roll.others), self._other)

    def _is_overtaken(self, roll: Roll) -> bool:
        """Whether etcd has another instance's state, which is no older than this one's."""
        return roll.term is not None and roll.term != self._term and roll.term.number >= self._term.number

    async def _lead(self, permit: Permit, roll: Roll, asked_at: float) -> None:
        if roll.holder is None and not self._is_overtaken(roll) and permit.holds():
            if (claimed := await self._call(partial(self._store.claim, self._member()))) is None:
                return
            self._hear(roll := claimed, asked_at)
        if roll.holder != "this" or self._is_overtaken(roll):
            permit.end("the other instance has taken over")
            self._follower.wake()
            return
        permit.renewed(asked_at)
        self._outgoing.add_missing(roll.revisions)
        if self._outgoing and (self._outgoing.is_awaited or now() > self._write_at):
            await self._write()

    async def _write(self) -> bool:
        values, written = self._outgoing.take()
        try:
            if shared := await self._call(partial(self._store.write, self._term, values)):
                self._write_fault = ""
                written()
        except EtcdError as error:
            shared, self._write_fault, self._write_at = False, str(error), now() + _AFTER_A_REFUSAL
            self._outgoing.failed()
        return shared

    async def _stand_by(self, roll: Roll, asked_at: float) -> None:
        if roll.holder == "this" and self._releasing:
            await self._release()
            return
        self._releasing = False
        self._handing_over &= now() < self._hold_until and roll.holder is None
        if self.is_followed and roll.active:
            self._differing = differences(self._plant, roll.active.plant)
            self._attended_at = asked_at
            self._fed_until = asked_at - self._settings.lease - _EXPIRY_DELAY - self._period
        if self._differing or roll.is_later_release:
            return
        await self._follow(roll)
        if roll.holder == "other" or (lookout := self.lookout) is None:
            return
        if nobody_writes(roll, lookout, self._term, self._was_ours) and self._begin_claim():
            handed_over = any(other.hands_over for other in roll.others)
            claimed = roll if roll.holder else await self._call(partial(self._store.claim, self._member()))
            if claimed:
                self._hear(claimed, asked_at)
                await self._follow(claimed)
                self._take_over(lookout, asked_at, handed_over)

    async def _release(self) -> None:
        while self._handing_over and self._outgoing:
            if not await self._write():  # the other would go on from an older state
                self._releasing = self._handing_over = False
                self._hold_until = -math.inf
                return
        member = self._member().model_copy(update={"hands_over": self._handing_over})
        await self._call(partial(self._store.release, member))
        self._releasing = False

    async def _follow(self, roll: Roll) -> None:
        is_live, theirs = self.is_followed, roll.term
        if theirs is None or not (
            theirs.number > self._term.number
            or (theirs.author != self._author and (is_live or theirs.number == self._term.number))
        ):
            return
        names = [name for name, revision in roll.revisions.items() if self._revisions.get(name) != revision]
        if names or theirs != self._term:
            values = await self._call(lambda: {name: self._store.read(name) for name in names})
            self._outgoing.forget()
            self._revisions, self._unshared_here = roll.revisions, False
            self._unshared_there &= "state" not in names
            self._follower.follow(values, is_live)
            self._set_term(theirs)

    def _set_term(self, term: Term) -> None:
        if term != self._term:
            self._term = term
            self._follower.remember(term)

    def _begin_claim(self) -> bool:
        with self._lock:
            self._claiming = now() >= self._hold_until
            return self._claiming

    def _take_over(self, lookout: Lookout, asked_at: float, handed_over: bool) -> None:
        if handed_over:
            self._fed_until = now() - self._period - self._settings.lease
        lacks_stops = self._unshared_there or may_lack_stops(lookout, self._term, self._was_ours)
        is_behind = lookout.moved_at > self._fed_until + 2 * self._settings.takeover(self._period)
        self._set_term(Term(number=self._term.number + 1, author=self._author))
        self._succeed(asked_at, leased=True, is_behind=is_behind or lacks_stops, lacks_stops=lacks_stops)

    def _succeed(
        self, since: float, leased: bool, is_behind: bool = False, lacks_stops: bool = False
    ) -> None:
        self.permit = Permit(self._settings, self._period, self._term.number, since, leased)
        self.permit.has_unshared_stop = self._unshared_here
        self.succession = Succession(
            permit=self.permit, idle_for=now() - self._fed_until, is_behind=is_behind, lacks_stops=lacks_stops
        )
        self._revisions, self._unshared_there, self._handing_over, self._releasing = {}, False, False, False
        self._follower.wake()

    async def _keep_asking(self) -> None:
        """All that can be done without etcd. It must not wait for an attempt to reach it."""
        while True:
            await asyncio.sleep(self._every)
            if self.permit and not self.permit.holds():
                self._follower.wake()
            lookout = self.lookout
            if (
                lookout
                and lookout.is_moving
                and any(is_of_term(c, self._term.number) for c in lookout.counts)
            ):
                self._attended_at = max(self._attended_at, lookout.moved_at)
            if not self._is_in_touch():
                await self._ask_other()
                self._resume_by_counter()

    async def _ask_other(self) -> None:
        if (other := self._other) is None:
            return
        asked_at, permit, term = now(), self.permit, self._term
        question = Question(
            token=other.token,
            term=term.number if self._was_ours else None,
            has_unshared_stop=self._unshared_here,
        )
        loop = asyncio.get_running_loop()
        answer = await loop.run_in_executor(self._line_thread, self._line.ask, other, question)
        if answer and answer.active:
            self._attended_at = now()
        if answer and answer.promised and permit is self.permit and term == self._term:
            if permit:
                permit.promised(asked_at)
            elif self._may_resume() and not (self.lookout and self.lookout.is_moving):
                self._succeed(asked_at, leased=False)

    def _may_resume(self) -> bool:
        is_free = self.permit is None and self.lookout is not None and not self._is_in_touch()
        return is_free and self._was_ours and not self._claiming and self._begin_claim()

    def _resume_by_counter(self) -> None:
        """A standby that could take over would have done so by now."""
        waited = now() - max(self._stood_down_at, self._renewed_at)
        is_due = waited > self._settings.takeover(self._period)
        if is_due and self.lookout and is_untouched(self.lookout, self._term) and self._may_resume():
            self._succeed(now(), leased=False)
