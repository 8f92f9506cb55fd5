"""When a standby may take over, and what it must then doubt."""

from dataclasses import dataclass

from controller.standby.lookout import Lookout
from controller.standby.permit import Permit, is_of_term, tells_of_unshared_stop
from controller.standby.records import Term
from controller.standby.store import Roll


@dataclass(frozen=True, kw_only=True)
class Succession:
    """The beginning of a term, or its resumption."""

    permit: Permit
    idle_for: float
    """The longest that the devices can have gone unfed since the state was current; infinite if unknown."""
    is_behind: bool = False
    """The other instance went on after the state that this one has."""
    lacks_stops: bool = False
    """And somebody may have stopped or tagged something there."""


def is_untouched(lookout: Lookout, last: Term) -> bool:
    """Whether the counters still show this term, which only its author writes."""
    written = [count for count in lookout.counts if count]
    is_clear = lookout.has_tried_all and not lookout.is_moving
    return is_clear and bool(written) and all(is_of_term(count, last.number) for count in written)


def nobody_writes(roll: Roll, lookout: Lookout, last: Term, was_ours: bool) -> bool:
    """The other instance does not hold the key. Could it be going on without etcd?"""
    handed_over = any(other.hands_over for other in roll.others)
    if handed_over or (roll.holder == "this" and was_ours) or not lookout.has_witnesses:
        return True
    if lookout.is_blind:
        accounted_for = was_ours or not last.author or last.author in (other.author for other in roll.others)
        return (accounted_for or lookout.misses_some_outputs) and not lookout.is_moving
    if was_ours and is_untouched(lookout, last):
        return True
    never_written = lookout.has_tried_all and lookout.counts and not any(lookout.counts) and not last.author
    return (bool(never_written) and not lookout.is_moving) or lookout.is_still


def may_lack_stops(lookout: Lookout, last: Term, was_ours: bool) -> bool:
    """By the counters: the last master said so, or was not the one whose state this instance has."""
    of_term = [count for count in lookout.last_counts if last.author and is_of_term(count, last.number)]
    if not of_term:
        return lookout.has_seen_movement and any(lookout.last_counts)
    return not was_ours and any(map(tells_of_unshared_stop, of_term))
