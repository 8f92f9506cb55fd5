"""Alarms after ISA-18.2: their conditions, their states, and the messages that tell of them."""

from controller.alarms.alarm_list import LONGEST_SHELF, Alarm, AlarmList
from controller.alarms.call_out import CallOut
from controller.alarms.channels import WEBHOOK, Channel, channels_of, unset_variables, unusable_urls
from controller.alarms.conditions import PlantConditions
from controller.alarms.episodes import find_episodes, may_go_on
from controller.alarms.flood import WINDOW as FLOOD_WINDOW
from controller.alarms.heartbeat import Heartbeat
from controller.alarms.keys import Condition, Key
from controller.alarms.outbox import Outbox, steady_clock
from controller.alarms.sending import Letter, Undelivered, send_letter

__all__ = [
    "FLOOD_WINDOW",
    "LONGEST_SHELF",
    "WEBHOOK",
    "Alarm",
    "AlarmList",
    "CallOut",
    "Channel",
    "Condition",
    "Heartbeat",
    "Key",
    "Letter",
    "Outbox",
    "PlantConditions",
    "Undelivered",
    "channels_of",
    "find_episodes",
    "may_go_on",
    "send_letter",
    "steady_clock",
    "unset_variables",
    "unusable_urls",
]
