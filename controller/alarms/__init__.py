"""Alarms after ISA-18.2: their conditions, their states, and the messages that tell of them."""

from controller.alarms.alarm_list import LONGEST_SHELF, Alarm, AlarmList
from controller.alarms.channels import unset_variables, unusable_urls
from controller.alarms.conditions import PlantConditions
from controller.alarms.episodes import find_episodes, may_go_on
from controller.alarms.keys import Condition, Key
from controller.alarms.outbox import Outbox, steady_clock
from controller.alarms.sending import Letter

__all__ = [
    "LONGEST_SHELF",
    "Alarm",
    "AlarmList",
    "Condition",
    "Key",
    "Letter",
    "Outbox",
    "PlantConditions",
    "find_episodes",
    "may_go_on",
    "steady_clock",
    "unset_variables",
    "unusable_urls",
]
