"""Resume gives each link what it was before Stop all, and nothing else."""

import pytest

from controller.supervisor import CommandError, Resume, SetMode, Signature, StopAll
from tests.controller.supervisor.offline import tower
from tests.controller.supervisor.test_tags import restarted, tag_out
from tests.support import sites

FITTER = Signature(user="bob", note="fitter working on pump, do not start", since=1.0)
BURST, AGAIN = Signature(user="ann", note="burst", since=2.0), Signature(user="cy", note="", since=3.0)


def four():
    site = tower()
    for name in ("by_hand", "repair", "overridden"):
        sites.add_link(site, name, "plc", "works", "tower")
    return site


@pytest.fixture
def stopped():
    supervisor = sites.supervisor(four())
    supervisor.apply(SetMode("by_hand", "manual", 0.003))
    supervisor.apply(SetMode("repair", "off", by=FITTER))
    supervisor.apply(SetMode("overridden", "manual", 0.005, override=600))
    supervisor.apply(StopAll(BURST))
    return supervisor


def test_it_outlasts_a_second_stop_and_a_restart(stopped):
    stopped.apply(StopAll(AGAIN))
    supervisor = restarted(stopped, four())
    assert (set(supervisor.modes.modes), supervisor.modes.stops) == ({"off"}, (BURST, AGAIN))
    supervisor.apply(Resume(last_stop=AGAIN.since))
    modes = supervisor.modes
    assert (modes.modes, modes.manual[1]) == (("auto", "manual", "off", "auto"), 0.003)
    assert (modes.set_by, modes.overrides, modes.stops) == ({2: FITTER}, {}, ())


@pytest.mark.parametrize(
    ("meanwhile", "words"),
    [
        (SetMode("pump", "off", by=FITTER), r'bob set it to off \("fitter working'),
        (tag_out("pump"), "ann has tagged it out"),
        (StopAll(AGAIN), "cy stopped all links again"),
    ],
)
def test_a_change_that_the_operator_has_not_seen_starts_nothing(stopped, meanwhile, words):
    stopped.apply(meanwhile)
    with pytest.raises(CommandError, match=words):
        stopped.apply(Resume(("by_hand", "pump"), last_stop=BURST.since))
    assert set(stopped.modes.modes) == {"off"}


def test_what_is_left_out_waits_and_what_was_changed_stays(stopped):
    stopped.apply(SetMode("pump", "off", by=FITTER))
    stopped.apply(Resume(("overridden",)))
    assert stopped.modes.modes == ("off", "off", "off", "auto")
    stopped.apply(Resume())
    assert stopped.modes.modes == ("off", "manual", "off", "auto")


def test_an_off_without_a_reason_does_not_wipe_out_an_earlier_reason(stopped):
    stopped.apply(SetMode("repair", "off", by=AGAIN))
    assert stopped.modes.set_by[2] == FITTER


def test_a_link_that_may_be_the_one_under_repair_is_not_resumed(stopped):
    site = four()
    links = site["links"]
    links["pump"], links["repair"] = links["repair"], links["pump"]
    links["by_hand"] |= {"from": "tower", "to": "works"}
    supervisor = restarted(stopped, site)
    supervisor.apply(Resume())
    assert supervisor.modes.modes == ("off", "off", "off", "auto")


def test_a_lost_mode_is_resumed_only_by_name(stopped):
    stopped.forget_modes()
    stopped.apply(StopAll(AGAIN))
    with pytest.raises(CommandError, match="no link waits"):
        stopped.apply(Resume())
    stopped.apply(Resume(("pump",)))
    assert (stopped.modes.modes, stopped.modes.lost) == (("auto", "off", "off", "off"), {1, 2, 3})
