"""The pages in Chromium, as a shift uses them: a large network, the alarm's sound, and a day's trend."""

import re
import time
from datetime import datetime
from itertools import combinations
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from controller.supervisor import Tag, TagOut
from controller.web.users import add_user
from tests.controller.web.browsing import WALL, go, log_in, needs_chromium, press
from tests.support import sites

pytestmark = needs_chromium

TEXTS = """() => [...document.querySelectorAll("#diagram :is(.title, .value, .small)")]
    .filter((text) => text.textContent && text.checkVisibility({ visibilityProperty: true }))
    .map((text) => ({
        cut: text.scrollWidth > text.clientWidth + 1 && text.matches(".title"),
        size: parseFloat(getComputedStyle(text).fontSize)
            * text.getBoundingClientRect().width / text.offsetWidth,
    }))"""
# A browser that blocks sound until a click, and that counts what it is playing.
SPEAKER = """window.playing = 0;
    const { start, stop } = AudioBufferSourceNode.prototype;
    AudioBufferSourceNode.prototype.start = function () { playing++; start.call(this); };
    AudioBufferSourceNode.prototype.stop = function () { playing--; stop.call(this); };
    window.AudioContext = class extends AudioContext { constructor() { super(); this.suspend(); } };"""


def branching(tanks, name):
    site = sites.blank("10 s") | {"alarms": {"delay": "0 s"}}
    site["sources"][name.format(0)] = {"target": "50 %"}
    sites.add_device(site, "plc", watchdog=None)
    for n in range(1, tanks + 1):
        sites.add_tank(site, name.format(n), "plc", 1.0, area="100 m^2")
        sites.add_link(site, f"p{n}", "plc", name.format(n // 2), name.format(n))
    return site


def show(client, site=None, **changes):
    if site:
        client.service.reload(site)
    client.service.step(time=time.monotonic() + 600, **changes)


def assert_readable(page):
    texts = page.evaluate(TEXTS)
    assert min(text["size"] for text in texts) >= 10.9
    assert not any(text["cut"] for text in texts)


def assert_apart(page):
    boxes = page.locator("#diagram .box").evaluate_all(
        "all => all.map(b => b.getBoundingClientRect().toJSON())"
    )
    for a, b in combinations(boxes, 2):
        assert any(p["right"] <= q["left"] or p["bottom"] <= q["top"] for p, q in ((a, b), (b, a)))
    return boxes


def test_forty_tanks_are_readable_on_a_wall_and_a_tag_covers_nothing(visit, serve):
    client = serve()
    show(client, branching(40, "Hillside_reservoir_{}"))
    page = visit(client.base_url)
    tank = page.get_by_role("button", name="tank Hillside_reservoir_40")
    expect(tank).to_contain_text(re.compile("Hillside_reservoir_40.*0.90 m.*no trend yet"))
    assert max(box["bottom"] for box in assert_apart(page)) <= WALL["height"]
    assert_readable(page)

    tag = Tag(id="1", subject="p7", user="<u>ann", note="<u>fitter inside", since=1.8e9)
    client.service.submit(TagOut("p7", None, tag)).result()
    show(client, unknown=[True] * 2 + [False] * 38, meters=[0.004] + [float("nan")] * 39)
    link, row = page.get_by_role("button", name="link p7"), page.locator("tr", has_text="Tagged out")
    for place, words in [
        (place, words) for place in (link, row) for words in (tag.user, tag.note, "2027-01-1")
    ]:
        expect(place).to_contain_text(words)
    expect(page.get_by_role("button", name="link p1", exact=True)).to_contain_text("4.0 L/sBY METER")
    expect(page.get_by_role("button", name="link p2", exact=True)).to_contain_text("unknown")
    press(page, "Zoom in")
    assert_apart(page)


def test_hundreds_of_tanks_are_searched_panned_and_zoomed(visit, serve):
    client = serve()
    show(client, branching(200, "t{}"), levels=[0.9] * 199 + [0.1])
    page = visit(client.base_url, {"width": 1280, "height": 720})
    expect(page.locator("#diagram .caption.high")).to_contain_text("t2000.10 m")
    assert_readable(page)
    names = page.get_by_role("table", name="Tanks").get_by_role("button")
    expect(names.first).to_have_text("t200")

    page.get_by_label("Find a tank").fill("T137")
    expect(names).to_have_text(["t137"])
    tank, view = page.get_by_role("button", name="tank t137"), page.locator("#diagram")
    expect(tank).to_be_in_viewport(ratio=1)
    assert_readable(page)
    page.keyboard.press("Enter")
    expect(page.locator("#diagram .box.current")).to_have_attribute("aria-label", "link p137")

    def middle():
        box = tank.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, box["width"]

    x, y, width = middle()
    page.mouse.move(x, y)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    expect(page.locator("#diagram .plane")).not_to_have_css("scale", "1")
    assert middle() == pytest.approx((x, y, 1.28 * width), abs=2)

    page.mouse.down()
    page.mouse.move(x + (40 if x > 640 else -40), y, steps=4)
    page.mouse.up()
    assert abs(middle()[0] - x) == pytest.approx(40, abs=2)
    expect(page.locator("#panel")).to_be_hidden()

    x, y, width = middle()
    touch = page.context.new_cdp_session(page)
    for kind, apart in (("touchStart", [40]), ("touchMove", [50]), ("touchMove", [60]), ("touchEnd", [])):
        fingers = [{"x": x, "y": y + side * half} for half in apart for side in (-1, 1)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert middle() == pytest.approx((x, y, 1.5 * width), abs=2)

    view.press("0")
    expect(page.locator("#diagram .node").last).to_be_in_viewport(ratio=0.9999)  # it is a float32
    expect(page.get_by_role("button", name="Zoom out")).to_be_disabled()


def test_an_alarm_sounds_until_it_is_acknowledged_and_silence_is_told(visit, serve, tmp_path):
    add_user(tmp_path, "ann", "password", "operator")
    client = serve()
    show(client, levels=[0.2, 0.9])
    page = visit(client.base_url)
    page.add_init_script(SPEAKER)
    page.reload()
    summary = page.locator("#summary")
    expect(summary).to_contain_text(re.compile("1 alarm.*Sound blocked"))
    press(page, "Allow sound")
    expect(summary).not_to_contain_text("Sound")
    assert page.evaluate("playing") == 1

    press(page, "Mute")
    assert page.evaluate("playing") == 0
    page.reload()
    expect(summary).to_contain_text("Sound muted")
    press(page, "Unmute")
    assert page.evaluate("playing") == 1

    go(page, "Alarms")
    press(page, "Acknowledge")
    log_in(page, "ann", "password")
    page.get_by_label("Note").fill("<u>on my way")
    page.keyboard.press("Enter")
    expect(page.locator("#alarms")).to_contain_text(re.compile(r"Acknowledged by ann at \d.*<u>on my way"))
    assert page.evaluate("playing") == 0


def test_a_chosen_day_is_the_sites_day_however_long(visit, serve):
    client = serve(calendar={"time_zone": "America/Santiago"})
    show(client)
    page = visit(client.base_url)
    go(page, "Trends")
    expect(page.locator("#chart .annotation")).to_have_text(["minimum", "maximum"])
    page.get_by_role("combobox", name="Time zone of the CSV").select_option("site")
    # The first of these days has no midnight, and the second has its last hour twice.
    for day, first, hours in (("2025-09-07", "01:00-03:00", 23), ("2025-04-05", "00:00-03:00", 25)):
        page.locator("#days").get_by_label("From").fill(day)
        query = parse_qs(urlsplit(page.locator("#trend-csv").get_attribute("href")).query)
        start = datetime.fromisoformat(f"{day}T{first}").timestamp()
        assert [float(query[key][0]) for key in ("start", "end")] == [start, start + 3600 * hours]
        assert (query["time_zone"], query["every"]) == (["site"], ["sample"])
    page.reload()
    expect(page.locator("#last-day")).to_have_value("2025-04-05")
