"""What survives a restart, all by name: integrals, modes, targets, the pumps' times and faults, and verdicts.

state.json, in SI units. The keys after "pumps", and those after "targets", may be absent. Its format is 2
while it holds a tag and otherwise 1, so that a release which knows no tags refuses just the files in which
it would overlook one.

    {"format": 1, "saved_at": <Unix time>, "balance": "fill",
     "links": {NAME: {"ends": [FROM, TO], "integral": 0.01, "mode": "manual", "flow": 0.02,
                      "pumps": [{"since": <seconds at rest, or null>, "run_time": <seconds>,
                                 "name": "P1", "starts": [<seconds ago>], "start_count": 12,
                                 "latched": <words>, "running_for": <seconds>}],
                      "outputs": ["HOST:PORT UNIT ADDRESS"], "mode_lost": true,
                      "set_by": SIGNATURE,
                      "before_stop": {"mode": "manual", "flow": 0.02, "set_by": SIGNATURE},
                      "override": {"seconds_left": 600, "flow": 0.02, "set_by": SIGNATURE}}},
     "targets": {SOURCE: {"target": 0.8, "site_target": 0.7}},
     "zones": {NAME: {"volume": 310, "spread": 12, "age": 3600, "frozen_at": 402}},
     "tanks": {NAME: {"frozen_at": 3.1, "from_mates": [<latest, lowest, highest>],
                      "ignored_switches": ["low"], "dispute": {<the fields of a Dispute>}}},
     "held_back": [{"name": NAME, "outputs": [...], "latched": <words, or null for off>}],
     "stops": [SIGNATURE],
     "tags": [{"id": ID, "user": NAME, "note": <words>, "since": <Unix time>, "subject": "wells/P1",
               "on": [{"link": NAME, "pump": <label, or null>, "outputs": [...]}]}]}

    SIGNATURE = {"user": NAME, "note": <words>, "since": <Unix time>}

A link under an override is saved in the mode that it goes back to. "held_back" keeps what was off or latched
and is no longer in the site, in case it returns.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Literal, NotRequired

from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypedDict

from controller.site.model import Link
from controller.supervisor.commands import LONGEST_OVERRIDE, CommandError, Mode, SetTarget, Signature
from controller.supervisor.lasting_levels import SavedTank, SavedZone, capture_levels, restore_levels
from controller.supervisor.lasting_tags import SavedTag, capture_tags, hang_again
from controller.supervisor.link_identity import Edit, HeldBack, Identity, PumpPlace
from controller.supervisor.modes import Override, Setting
from controller.supervisor.supervisor import Supervisor

STATE_FORMAT = 2

Seconds = Annotated[float, Field(ge=0)]


class SavedSignature(TypedDict):
    user: str
    note: str
    since: float


class SavedPump(TypedDict):
    since: Seconds | None
    run_time: Seconds
    name: NotRequired[str]
    starts: NotRequired[list[Seconds]]
    start_count: NotRequired[Annotated[int, Field(ge=0)]]
    latched: NotRequired[str]
    running_for: NotRequired[Seconds]


class SavedOverride(TypedDict):
    seconds_left: Seconds
    flow: float
    set_by: NotRequired[SavedSignature]


class SavedSetting(TypedDict):
    mode: Mode
    flow: float | None
    set_by: NotRequired[SavedSignature]


class SavedLink(SavedSetting):
    ends: tuple[str, str]
    integral: float
    pumps: list[SavedPump]
    outputs: NotRequired[list[str]]
    mode_lost: NotRequired[bool]
    before_stop: NotRequired[SavedSetting]
    override: NotRequired[SavedOverride]


class SavedTarget(TypedDict):
    target: float
    site_target: float
    """The site file's target at the time. When that is edited, the file has the last word."""


class State(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    format: Literal[1, 2]
    saved_at: float
    balance: str
    links: dict[str, SavedLink]
    targets: dict[str, SavedTarget]
    zones: dict[str, SavedZone] = Field(default_factory=dict)
    tanks: dict[str, SavedTank] = Field(default_factory=dict)
    held_back: list[HeldBack] = Field(default_factory=list)
    stops: list[SavedSignature] = Field(default_factory=list)
    tags: list[SavedTag] = Field(default_factory=list)


def _signature(by: Signature) -> SavedSignature:
    return {"user": by.user, "note": by.note, "since": by.since}


def _saved(setting: Setting) -> SavedSetting:
    saved: SavedSetting = {"mode": setting.mode, "flow": setting.flow if setting.mode == "manual" else None}
    if setting.by:
        saved["set_by"] = _signature(setting.by)
    return saved


def _signed(saved: SavedSetting | SavedOverride) -> Signature | None:
    return Signature(**saved["set_by"]) if "set_by" in saved else None


def _setting(saved: SavedSetting) -> Setting:
    return Setting(mode=saved["mode"], flow=saved["flow"] or 0.0, by=_signed(saved))


def capture(supervisor: Supervisor, wall_time: float, stopped: bool = False) -> State:
    """`stopped`: every link has been told to stop since the last step."""
    site, modes = supervisor.site, supervisor.modes
    columns = zip(site.links.items(), supervisor.law.integral.tolist(), strict=True)
    links: dict[str, SavedLink] = {}
    for number, ((name, link), integral) in enumerate(columns):
        setting = _saved(modes.lasting(number))
        saved: SavedLink = {
            "ends": (link.tail, link.head), "integral": integral,
            "mode": setting["mode"], "flow": setting["flow"],
            "pumps": _capture_pumps(supervisor, number, link, stopped),
            "outputs": list(supervisor.identities[name].outputs),
        }  # fmt: skip
        links[name] = saved
        if "set_by" in setting:
            saved["set_by"] = setting["set_by"]
        if override := modes.overrides.get(number):
            saved["override"] = {"seconds_left": override.seconds_left, "flow": modes.manual.item(number)}
            if by := modes.set_by.get(number):
                saved["override"]["set_by"] = _signature(by)
        if number in modes.before_stop:
            saved["before_stop"] = _saved(modes.before_stop[number])
        if number in modes.lost:
            saved["mode_lost"] = True
    targets: dict[str, SavedTarget] = {
        name: {"target": target, "site_target": source.target.value}
        for (name, source), target in zip(site.sources.items(), modes.targets.tolist(), strict=True)
    }
    zones, tanks = capture_levels(supervisor.levels, supervisor.network)
    return State.model_construct(
        format=2 if supervisor.tags.all else 1,
        saved_at=wall_time,
        balance=site.control.balance,
        links=links,
        targets=targets,
        zones=zones,
        tanks=tanks,
        held_back=supervisor.held_back,
        stops=[_signature(by) for by in modes.stops],
        tags=capture_tags(supervisor),
    )


def _capture_pumps(supervisor: Supervisor, number: int, link: Link, stopped: bool) -> list[SavedPump]:
    station, watch, pumps = supervisor.law.stations.get(number), supervisor.pumps.stations.get(number), []
    for place, pump in enumerate(station.pumps if station else ()):
        # A running pump stops when the service does, so its rest begins now.
        since = 0.0 if pump.running else None if math.isinf(pump.since) else pump.since
        saved: SavedPump = {"since": since, "run_time": pump.run_time}
        if pump.running and not stopped and supervisor.site.standby:
            saved["running_for"] = pump.since
        if link.named_pumps:
            saved["name"] = link.named_pumps[place].name
        if pump.starts:
            saved["starts"] = list(pump.starts)
        if pump.start_count:
            saved["start_count"] = pump.start_count
        if watch and place in watch.latched:
            saved["latched"] = watch.latched[place]
        pumps.append(saved)
    return pumps


def _edit(supervisor: Supervisor, state: State) -> Edit:
    before = {
        name: Identity(
            saved["ends"], saved.get("outputs", ()), [pump.get("name") for pump in saved["pumps"]] or [None]
        )
        for name, saved in state.links.items()
    }
    return Edit(before, supervisor.identities)


def restore(supervisor: Supervisor, state: State, wall_time: float, still_running: bool = False) -> list[str]:
    """Apply what still fits the site. Returns a note on each operator's command that does not.

    With `still_running`, the pumps are taken to be as the state has them, until their devices say otherwise.
    """
    away, edit = max(wall_time - state.saved_at, 0), _edit(supervisor, state)
    _restore_pumps(supervisor, state, edit, away, still_running)
    notes = _restore_links(supervisor, state, edit, away)
    if supervisor.site.controllers:
        notes += _hold_newcomers(supervisor, edit)
    notes += hang_again(supervisor, state.tags, edit)
    restore_levels(supervisor.levels, supervisor.network, state.zones, state.tanks, away)
    return notes + _restore_targets(supervisor, state)


def restore_tags(supervisor: Supervisor, state: State) -> list[str]:
    """From a state that is too old for anything else."""
    return hang_again(supervisor, state.tags, _edit(supervisor, state))


def hold_what_was_stopped(supervisor: Supervisor, elsewhere: Iterable[State]) -> list[str]:
    """From the states of other processes that have run these links since. For each link, the last counts."""
    was_stopped: dict[str, bool] = {}
    for state in elsewhere:
        tagged, edit = {mark["link"] for tag in state.tags for mark in tag["on"]}, _edit(supervisor, state)
        # A link with the same ends may be another controller's, so only names and outputs count.
        found = dict[str, bool]()
        for old_name, saved in state.links.items():
            is_latched = any("latched" in pump for pump in saved["pumps"])
            for name in {old_name, *(name for name, _ in edit.owners(edit.old[old_name].outputs))}:
                found[name] = found.get(name) or saved["mode"] == "off" or old_name in tagged or is_latched
        was_stopped |= found
    held = {number: name for number, name in enumerate(supervisor.site.links) if was_stopped.get(name)}
    if held:
        supervisor.modes.forget(held)
    return [
        f"{name} was off, or had a tag or a pump out of service, when it last ran with another --controller "
        "or with none, so it is off until its mode is set"
        for name in held.values()
    ]


def _restore_links(supervisor: Supervisor, state: State, edit: Edit, away: float) -> list[str]:
    law, modes, notes = supervisor.law, supervisor.modes, []
    was_off = {name for name, each in state.links.items() if each["mode"] == "off" and "override" not in each}
    gone = [
        HeldBack(name=name, outputs=list(edit.old[name].outputs), latched=None)
        for name in sorted(was_off.difference(edit.links.values()))
    ]
    held = _hold_back(supervisor, state, edit, [*state.held_back, *gone])
    doubtful = held | edit.may_be(was_off)
    not_to_resume = held | edit.may_be({name for name in was_off if "before_stop" not in state.links[name]})
    settings, overrides, before_stop, lost = {}, {}, {}, set()
    for number, (name, link) in enumerate(supervisor.site.links.items()):
        saved = state.links[edit.links[name]] if name in edit.links else None
        setting = _setting(saved) if saved else Setting(mode="auto")
        moved = saved is not None and saved["ends"] != (link.tail, link.head)
        was = _setting(saved["before_stop"]) if saved and "before_stop" in saved else None
        if saved and saved.get("mode_lost"):
            lost.add(number)
        if (name in doubtful and setting.mode != "off") or (was and name in not_to_resume):
            setting = Setting(mode="off")
            lost.add(number)
            notes.append(f"{name} may be a link that was switched off, so it is off until its mode is set")
        elif moved and (was or setting).mode == "manual":
            setting = Setting(mode="off")
            notes.append(f"{name} was in manual between other tanks, so it is now off")
        elif was and setting.mode == "off":
            before_stop[number] = was
        if saved and not moved:
            # Without integral action, the bias is the site's.
            if math.isfinite(law.gains.integral_time[number]):
                law.integral[number] = saved["integral"]
            override = saved.get("override") if number not in lost else None
            if override and (left := min(override["seconds_left"], LONGEST_OVERRIDE) - away) > 0:
                overrides[number] = Override(left, setting)
                setting = Setting(mode="manual", flow=override["flow"], by=_signed(override))
        settings[number] = setting
    modes.put(settings)
    modes.overrides, modes.before_stop, modes.lost = overrides, before_stop, frozenset(lost)
    modes.stops = tuple(Signature(**by) for by in state.stops) if before_stop or lost else ()
    return notes


def _hold_newcomers(supervisor: Supervisor, edit: Edit) -> list[str]:
    """A link may have come from another controller, which has its mode and its tags."""
    new = {number: name for number, name in enumerate(supervisor.site.links) if name not in edit.links}
    supervisor.modes.forget(new)
    return [f"{name} is new to this controller, so it is off until its mode is set" for name in new.values()]


def _restore_pumps(
    supervisor: Supervisor, state: State, edit: Edit, away: float, still_running: bool
) -> None:
    numbers = {name: number for number, name in enumerate(supervisor.site.links)}
    for (name, place), (old_name, old_place) in edit.pumps.items():
        station, saved = supervisor.law.stations.get(numbers[name]), state.links[old_name]["pumps"]
        if station and saved:
            pump, was = station.pumps[place], saved[old_place]
            pump.since = math.inf if was["since"] is None else was["since"] + away
            pump.run_time, pump.start_count = was["run_time"], was.get("start_count", 0)
            pump.starts = [age + away for age in was.get("starts", ())]
            if still_running and "running_for" in was:
                pump.running, pump.since = True, was["running_for"] + away
                pump.run_time += away
                station.adopt([each.running for each in station.pumps])


def _hold_back(supervisor: Supervisor, state: State, edit: Edit, earlier: Iterable[HeldBack]) -> set[str]:
    """Latch each pump that was latched, wherever it is now, and return the links that must be off.

    What is nowhere in the site is kept for the day that it returns.
    """
    links, off = supervisor.site.links, set[str]()
    numbers = {name: number for number, name in enumerate(links)}
    held: list[tuple[HeldBack, set[PumpPlace]]] = [(each, set()) for each in earlier]
    for name, saved in state.links.items():
        for place, pump in enumerate(saved["pumps"]):
            if "latched" in pump:
                each = HeldBack(name=name, outputs=edit.old[name].outputs_of(place), latched=pump["latched"])
                heirs = {
                    now for now, was in edit.pumps.items() if was == (name, place) and links[now[0]].pumps
                }
                held.append((each, heirs))
    supervisor.held_back = []
    for each, heirs in held:
        owners = edit.owners(each["outputs"])
        by_name = each["latched"] is None and each["name"] in links and each["name"] not in edit.links
        off |= {each["name"]} if by_name else set()
        for name, place in owners | heirs:
            if each["latched"] is not None and links[name].pumps:
                supervisor.pumps.watch(numbers[name]).latched[place] = each["latched"]
            else:
                off.add(name)
        if not (owners or by_name) and (each["outputs"] or each["latched"] is None):
            supervisor.held_back.append(each)
    return off


def _restore_targets(supervisor: Supervisor, state: State) -> list[str]:
    site, notes = supervisor.site, []
    for name, saved in state.targets.items():
        if name not in site.sources or saved["target"] == saved["site_target"]:
            continue
        if (state.balance, saved["site_target"]) != (site.control.balance, site.sources[name].target.value):
            notes.append(f"the site file has a new target for {name}, which replaces the one that was set")
            continue
        try:
            supervisor.apply(SetTarget(name, saved["target"]))
        except CommandError as error:
            notes.append(f"{error}; the site file's is used")
    return notes
