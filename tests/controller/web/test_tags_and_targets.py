"""Tags, Resume and the bounds of targets, as a program and an operator see them."""

import re

import pytest
from playwright.sync_api import expect

from controller.site.errors import SiteError
from controller.supervisor import SetTarget, capture, restore
from controller.web.users import add_token, add_user
from tests.controller.web.browsing import PHONE, log_in, needs_chromium, press
from tests.controller.web.calls import get, post
from tests.controller.web.standin import ODD, equipped, table
from tests.support import sites


def bounded(**source):
    site = table()
    site["sources"]["river"] |= {"min_target": "40 %", "max_target": "90 %"} | source
    return site


def test_a_tag_is_shown_obeyed_and_recorded(api, tmp_path):
    api.service.reload(equipped())
    api.service.step()
    hung = post(api, "tag-out", link="supply", note=ODD).json()
    assert (hung["saved"], "fallback can start supply" in hung["warnings"][0]) == (True, True)
    api.service.step()
    supply = get(api, "state")["links"]["supply"]
    assert [(tag["id"], tag["user"], tag["note"]) for tag in supply["tags"]] == [(hung["id"], "script", ODD)]
    assert (supply["cause"], supply["pumps"][0]["state"]) == ("stopped: it is tagged out", "tagged_out")
    assert post(api, "mode", links=[f"to {ODD}", "supply"], mode="manual").status_code == 422
    assert api.service.step().links.modes == ("off", "auto")
    viewer = {"Authorization": f"Bearer {add_token(tmp_path, 'wall', 'viewer')}"}
    assert api.post("/api/v1/remove-tag", json={"id": hung["id"]}, headers=viewer).status_code == 403
    post(api, "remove-tag", id=hung["id"]).raise_for_status()
    events = get(api, "events", kind="command")[::-1]
    assert [(event["action"], event["user"]) for event in events] == [
        ("tag_out", "script"),
        ("refused", "script"),
        ("refused", "wall"),
        ("tag_removed", "script"),
    ]
    assert (events[3]["subject"], events[3]["message"]) == ("supply", f'Removed the tag of script ("{ODD}")')


def test_a_target_is_bounded_and_an_extreme_one_comes_with_a_warning(api):
    for target, words in ((0, "nearly empty"), (0.5, None), (1, "nearly full")):
        warnings = post(api, "target", source="river", target=target).json()["warnings"]
        assert warnings == get(api, "target/warnings", source="river", target=target)
        assert [f"keeps north, {ODD} {words}" in each for each in warnings] == [True] * bool(words)
    assert "nearly full" in get(api, "events", kind="command")[0]["message"]
    api.service.reload(bounded())
    assert post(api, "target", source="river", target=0.9).status_code == 200
    assert "min_target; use at least 40 %" in post(api, "target", source="river", target=0).json()["detail"]


def test_a_saved_target_outside_new_bounds_gives_way_aloud():
    old, new = sites.supervisor(table()), sites.supervisor(bounded())
    old.apply(SetTarget("river", 0.1))
    (note,) = restore(new, capture(old, 0), 0)
    assert (new.modes.targets, "min_target" in note) == ([0.5], True)


@pytest.mark.parametrize(
    ("site", "key"),
    [
        (bounded(target="30 %"), "sources.river.target"),
        (bounded(min_target="95 %"), "sources.river.min_target"),
        (bounded(max_target="2 m"), "sources.river.max_target"),
        (
            bounded() | {"calendar": {"time_zone": "UTC", "targets": {"river": {"22:00": "95 %"}}}},
            "calendar.targets.river.22:00",
        ),
    ],
)
def test_the_site_keeps_to_its_own_bounds(site, key):
    with pytest.raises(SiteError) as refusal:
        sites.parsed(site)
    assert [problem.key for problem in refusal.value.problems] == [key]


@needs_chromium
def test_an_operator_tags_a_pump_and_resumes_around_a_fitter(api, visit, tmp_path):
    add_user(tmp_path, "ann", "password", "operator")
    api.service.reload(equipped())
    later = api.service.latest.time + 600
    post(api, "mode", links=["supply"], mode="manual", flow=0.005)
    post(api, "mode", links=[f"to {ODD}"], mode="off", note="fitter working on pump, do not start")
    post(api, "stop", note="burst")
    api.service.step(time=later)
    page = visit(api.base_url, PHONE)
    dialog = page.locator("dialog")
    press(page, "link supply")
    press(page, "Tag out pump P1")
    log_in(page, "ann", "password")
    expect(dialog).to_contain_text(re.compile("no substitute for isolating.*fallback can start pump P1"))
    dialog.get_by_label("Why").fill(ODD)
    press(dialog, "Tag out")
    expect(dialog).to_have_count(0)
    api.service.step(time=later)
    expect(page.locator("#panel .hanging")).to_contain_text(re.compile(f"by ann since .*{re.escape(ODD)}"))
    expect(page.locator("#panel option").last).to_have_text("10 L/s, 2 pumps (not available now)")
    press(page, "Resume")
    expect(dialog).to_contain_text(re.compile("Stopped by script.*burst.*supply to manual at 5 L/s"))
    expect(dialog.get_by_role("group")).to_contain_text(re.compile("by script.*fitter working on pump"))
    expect(dialog.get_by_role("checkbox")).to_have_count(1)
    press(dialog, "Resume links")
    expect(dialog).to_have_count(0)
    assert api.service.step(time=later).links.modes == ("manual", "off")
    press(page, "Remove the tag of ann")
    press(dialog, "Remove tag")
    expect(dialog).to_have_count(0)
    assert api.service.step(time=later).decision.running.tolist() == [False, True]
    expect(page.get_by_role("button", name="Return pump P1 to service")).to_be_visible()
    assert page.locator("i:not(.bar i)").count() == 0
