"""The tables of a site file that concern its operators rather than its control."""

import datetime
import ipaddress
import re
import zoneinfo
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field

from controller.site import fields as f
from controller.site.errors import Problem
from controller.site.mqtt import Mqtt
from controller.site.secret_urls import Recipients, WebAddress
from controller.site.sections import Section
from controller.site.standby import Standby

DAY = 86_400.0
SHORTEST_INTERVAL = 0.1
MOST_STEPS = 10

Priority: TypeAlias = Literal["high", "medium", "low"]
AlarmKind: TypeAlias = Literal[
    "low_level",
    "high_level",
    "shortage",
    "bad_sensor",
    "device_lost",
    "not_followed",
    "not_ready",
    "overrun",
    "stalled",
    "history_failed",
    "state_not_saved",
    "sensors_disagree",
    "estimate_ending",
    "pump_fault",
    "unusual_demand",
    "modes_unknown",
    "local_mode",
    "link_tripped",
    "price_file",
    "no_plan",
    "channel_failed",
    "mqtt_lost",
    "no_standby",
    "no_active",
    "etcd_lost",
    "flood",
]


def time_of_day(text: str) -> datetime.time:
    match = re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::00)?", text.strip())
    if not match:
        raise ValueError(f'"{text:.40}" is not a time of day; write one from "00:00" to "23:59"')
    return datetime.time(int(match[1]), int(match[2]))


def _time_zone(name: str) -> str:
    known = {zone.casefold(): zone for zone in sorted(zoneinfo.available_timezones() - {"localtime"})}
    wanted = name.strip().replace(" ", "_").casefold()
    if wanted in known:
        return known[wanted]
    city = wanted.rpartition("/")[2]
    example = next((zone for key, zone in known.items() if key.endswith(f"/{city}")), "Europe/Berlin")
    raise ValueError(f'"{name:.60}" is not a time zone; write its IANA name, such as "{example}"')


TimeZone: TypeAlias = Annotated[str, AfterValidator(_time_zone)]


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text.strip()))
    except ValueError:
        raise ValueError(f'"{text:.60}" is not an IP address; write one such as "127.0.0.1"') from None


def _host(text: str) -> str:
    name = text.strip().lower()
    if re.fullmatch(r"[a-z0-9_]([a-z0-9_.-]*[a-z0-9])?", name):
        return name
    try:
        return _address(name.strip("[]"))
    except ValueError:
        raise ValueError(f'"{text:.60}" is not a host name; write it without scheme, port or path') from None


class Console(Section):
    hosts: tuple[Annotated[str, AfterValidator(_host)], ...] = ()
    """The names under which browsers reach the console, besides the address that it listens on."""
    certificate: f.File | None = None
    """With `key`: serve HTTPS."""
    key: f.File | None = None
    proxy: Annotated[str, AfterValidator(_address)] | None = None
    """The IP address of a reverse proxy that serves HTTPS in front of the console."""


class LevelAlarms(Section):
    low: f.Length | None = None
    """Default: the tank's min_level, but at least two tolerances above its floor."""
    high: f.PositiveLength | None = None
    """Default: the tank's max_level, but at least one tolerance below its height."""
    deadband: f.Length | None = None
    """How far the level must come back for the alarm to clear. Default: twice the tank's tolerance."""


def _steps(given: object) -> object:
    if isinstance(given, dict):
        raise ValueError("is a list of steps; begin each with [[alarms.call_out]], in double brackets")
    return given


class CallOutStep(Section):
    to: Recipients
    """Apprise URLs. "env:NAME" names a variable that holds one."""
    priorities: tuple[Annotated[Priority, f.lower_case], ...] = Field(
        default=("high", "medium"), min_length=1
    )
    after: f.Time = Field(default_factory=lambda: 0.0)
    """From when the alarm is raised, if nobody has acknowledged it by then. Default: at once."""


class Alarms(Section):
    delay: f.Time = Field(default_factory=lambda: 3.0)
    """How long a condition must last to raise its alarm, and be gone to clear it. Default 3 s."""
    webhook: WebAddress | None = Field(default=None, repr=False)
    """Each change of an alarm is posted here as JSON."""
    heartbeat: WebAddress | None = Field(default=None, repr=False)
    """It is called each minute while cycles finish and call-out works."""
    call_out: Annotated[tuple[CallOutStep, ...], Field(max_length=MOST_STEPS), BeforeValidator(_steps)] = ()
    """Who is told of an alarm, and when."""
    priorities: dict[Annotated[AlarmKind, f.lower_case], Annotated[Priority, f.lower_case]] = Field(
        default_factory=dict
    )
    tanks: dict[str, LevelAlarms] = Field(default_factory=dict)


class History(Section):
    interval: f.PositiveTime = Field(default_factory=lambda: 1.0)
    """Between samples. Default 1 s, and never less than the control period."""
    keep_samples: f.PositiveTime = Field(default_factory=lambda: 7 * DAY)
    """Default 7 d."""
    keep: f.PositiveTime = Field(default_factory=lambda: 400 * DAY)
    """For roll-ups and events. Default 400 d."""
    max_megabytes: Annotated[f.Whole, Field(ge=10)] = 1000
    """The oldest records go early to keep the database under this size."""


class Calendar(Section):
    time_zone: TimeZone | None = None
    """An IANA name such as "Europe/Berlin". Required with `targets` or a daily report."""
    targets: dict[str, dict[str, f.Balance]] = Field(default_factory=dict)
    """For each source, the target from each time of day on: { "22:00" = "90 %", "06:00" = "60 %" }."""


def _clock_time(text: str) -> str:
    return f"{time_of_day(text):%H:%M}"


class DailyReport(Section):
    to: Recipients
    """Apprise URLs, or "env:NAME" for a variable that holds one."""
    at: Annotated[str, AfterValidator(_clock_time)] = "06:00"
    """The time of day from which yesterday's report is due."""


class Reports(Section):
    daily: DailyReport | None = None
    """Mail each day's report."""


class Operations(Section):
    """The base of `Site`."""

    console: Console = Field(default_factory=Console)
    alarms: Alarms = Field(default_factory=Alarms)
    history: History = Field(default_factory=History)
    calendar: Calendar = Field(default_factory=Calendar)
    reports: Reports = Field(default_factory=Reports)
    mqtt: Mqtt | None = None
    standby: Standby | None = None

    def unset_passwords(self, environment: Mapping[str, str]) -> Iterator[Problem]:
        remedy = "set it in the service's environment, which is read only at the start"
        for table, login in (("mqtt", self.mqtt), ("standby", self.standby)):
            if login and (password := login.password) and not password.reveal(environment):
                cause = f"the variable {password.variable} holds no password"
                yield Problem(f"{table}.password", f"{cause}; {remedy}")
