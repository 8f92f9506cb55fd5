"""One cycle's decision: sensors, modes, pumps and causes. No I/O and no clock."""

from controller.forecast import HOURS_KEPT, LearntDemand, UnusualDemand
from controller.supervisor.causes import cause, listing, near_limit, shortage_text
from controller.supervisor.commands import (
    LONGEST_OVERRIDE,
    Command,
    CommandError,
    Mode,
    RemoveTag,
    ResetPump,
    Resume,
    SetMode,
    SetTarget,
    Signature,
    StopAll,
    Tag,
    TagOut,
    TrustSensor,
    is_urgent,
)
from controller.supervisor.consequences import tag_warnings, target_warnings
from controller.supervisor.lasting_state import (
    STATE_FORMAT,
    State,
    capture,
    hold_what_was_stopped,
    restore,
    restore_tags,
)
from controller.supervisor.link_identity import same_links
from controller.supervisor.plan_follower import PlanFollower
from controller.supervisor.plan_state import PlanState
from controller.supervisor.plausibility import longest_age
from controller.supervisor.pump_faults import RUNS_TAGGED, start_time
from controller.supervisor.pump_state import PumpState, PumpWord, pump_states
from controller.supervisor.pump_watch import is_watched, why_no_reset
from controller.supervisor.readings import (
    FoundSetpoints,
    LevelReadings,
    NotReady,
    Place,
    PumpReadings,
    Quality,
    Readings,
)
from controller.supervisor.setpoints_in_force import SetpointsInForce, both_ways
from controller.supervisor.snapshot import Estimate, PumpFault, Shortage, Snapshot, stale_after
from controller.supervisor.supervisor import Supervisor
from controller.supervisor.tags import why_tagged

__all__ = [
    "HOURS_KEPT",
    "LONGEST_OVERRIDE",
    "RUNS_TAGGED",
    "STATE_FORMAT",
    "Command",
    "CommandError",
    "Estimate",
    "FoundSetpoints",
    "LearntDemand",
    "LevelReadings",
    "Mode",
    "NotReady",
    "Place",
    "PlanFollower",
    "PlanState",
    "PumpFault",
    "PumpReadings",
    "PumpState",
    "PumpWord",
    "Quality",
    "Readings",
    "RemoveTag",
    "ResetPump",
    "Resume",
    "SetMode",
    "SetTarget",
    "SetpointsInForce",
    "Shortage",
    "Signature",
    "Snapshot",
    "State",
    "StopAll",
    "Supervisor",
    "Tag",
    "TagOut",
    "TrustSensor",
    "UnusualDemand",
    "both_ways",
    "capture",
    "cause",
    "hold_what_was_stopped",
    "is_urgent",
    "is_watched",
    "listing",
    "longest_age",
    "near_limit",
    "pump_states",
    "restore",
    "restore_tags",
    "same_links",
    "shortage_text",
    "stale_after",
    "start_time",
    "tag_warnings",
    "target_warnings",
    "why_no_reset",
    "why_tagged",
]
