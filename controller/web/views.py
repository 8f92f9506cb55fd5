"""The answers that every client asks for again and again."""

import secrets

from pydantic import TypeAdapter

from controller.law.network import Network
from controller.planning.prices import Prices
from controller.service.console_backend import ConsoleBackend
from controller.supervisor import Snapshot
from controller.web.plan_view import PlanView, plan_view
from controller.web.site_view import SiteView, site_view
from controller.web.state_view import PairState, State, state_view

# pydantic writes NaN and infinity as null.
_SITE, _STATE, _PLAN = TypeAdapter(SiteView), TypeAdapter(State), TypeAdapter(PlanView)


class Views:
    """Builds each answer when it is first asked for, and then gives every client the same bytes."""

    def __init__(self, backend: ConsoleBackend) -> None:
        self._backend = backend
        self._network: Network | None = None
        self._revision = ""
        self._site = self._state = self._plan = b""
        self._plan_of: Snapshot | None = None
        self._built_from: tuple[object, ...] = (None,) * 4

    def _follow(self, network: Network) -> None:
        if network is not self._network:
            self._network, self._revision, self._site = network, secrets.token_hex(6), b""

    def site(self, snapshot: Snapshot) -> bytes:
        self._follow(snapshot.network)
        self._site = self._site or _SITE.dump_json(site_view(snapshot.network, self._revision))
        return self._site

    def state(self, snapshot: Snapshot) -> bytes:
        self._follow(snapshot.network)
        service, pair = self._backend.service, None
        _, alarms, stale, is_standby = sources = (
            snapshot, self._backend.alarm_list.alarms, self._backend.stale, service.is_standby,
        )  # fmt: skip
        if any(new is not old for new, old in zip(sources, self._built_from, strict=True)):
            if service.pairing:
                view = service.pairing.pair.view()
                pair = PairState(view.other_console, view.why_no_switch)
            state = state_view(snapshot, self._revision, alarms, stale, pair, is_standby)
            self._state, self._built_from = _STATE.dump_json(state), sources
        return self._state

    def plan(self, snapshot: Snapshot, prices: Prices) -> bytes:
        self._follow(snapshot.network)
        if snapshot is not self._plan_of:
            view = plan_view(snapshot, self._revision, prices, self._backend.service.price_faults)
            self._plan, self._plan_of = _PLAN.dump_json(view), snapshot
        return self._plan
