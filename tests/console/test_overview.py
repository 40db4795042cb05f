"""In Chromium: what is seen without scrolling, and what a long trend shows. Screenshots go to tmp_path."""

import re

import pytest
from playwright.sync_api import expect

from controller_service.store import Reader
from tests.console.browser import button, drawn, visit
from tests.console.desk import TOKEN, at_desk, client, desk
from tests.console.units import unit_plant, write_unit
from tests.service.rig import example
from tests.store.months import lengthen, shed, spike
from tests.store.recording import Recording

SCREENS = ({"width": 1920, "height": 1080}, {"width": 1024, "height": 768})
# Text that overflows its cell or is cut off, and anything that must be scrolled to sideways.
CLIPPED = """() => [...document.querySelectorAll("html, body *:not(.frame *, select, option, input)")]
  .filter((node) => node.checkVisibility() && node.clientWidth > 0)
  .filter((node) => node.scrollWidth > node.clientWidth + 1 && !node.matches(".gauge")
    || getComputedStyle(node).overflowY === "hidden" && node.scrollHeight > node.clientHeight + 1)
  .map((node) => node.outerHTML.slice(0, 120))"""


def look(page, folder, name):
    """At both sizes, with the summary wholly in view."""
    for screen in SCREENS:
        page.set_viewport_size(screen)
        page.wait_for_function("() => worst.clientHeight < 2 * worst.firstChild.clientHeight")
        expect(page.locator("#worst li").first).to_be_in_viewport(ratio=1)
        page.screenshot(path=folder / f"{name}-{screen['width']}.png")
        assert page.evaluate(CLIPPED) == []
        assert page.locator("header").bounding_box()["height"] < screen["height"] / 3


@pytest.mark.parametrize(
    ("mvs", "cvs", "dvs"), [(2, 2, 1), pytest.param(100, 300, 50, marks=pytest.mark.slow)]
)
def test_a_violation_in_the_last_row_is_seen_without_scrolling(browser, tmp_path, mvs, cvs, dvs):
    file, last = write_unit(tmp_path, mvs, cvs, dvs), f"tray_temperature_{cvs - 1}"
    with (
        at_desk(file, lambda: unit_plant(file)) as unit,
        unit.serve() as link,
        client(link, TOKEN) as api,
        visit(browser, link, unanswered="**/tuning") as page,  # which would start the preview process
    ):
        expect(page.locator("#verdict")).to_have_text("All is normal")
        expect(page.locator("#counts")).to_contain_text(f"{mvs + cvs + dvs} variables")

        api.put("limits", json={"name": last, "high": 48}).raise_for_status()
        unit.portal.call(unit.plant.set, "service", True)
        unit.step(2)
        expect(page.locator("#counts")).to_have_text(f"Beyond limit: 1 · Masked: {cvs - 1}")
        expect(page.locator("#verdict")).to_have_text(f"{cvs} abnormal")
        expect(page.locator("#worst li").first).to_contain_text(f"{last}: Beyond limit, 50.00 degC")
        expect(page.locator("#cvs tr").last).to_contain_text("Beyond limit")
        look(page, tmp_path, "overview")
        named = page.locator("#worst li:visible").count()
        assert named == cvs or page.locator("#more").inner_text() == f"{cvs - named} more"
        if named < cvs:
            page.locator("#more").click()
            expect(page.locator("#shown")).to_have_text(f"{cvs} of {cvs + mvs} shown")


def test_a_month_hides_neither_a_shed_nor_a_spike_nor_a_crash(browser, tmp_path):
    edits = {'sample_time = "1 min"': 'sample_time = "10 min"'}
    recording = Recording(example(tmp_path, edits=edits))
    with recording.running(speed=1):
        recording.ask("request", mode="control")
        recording.step(20)
        recording.journal.stop = lambda: None  # as if killed
    lengthen(recording.folder, 4300)
    shed(recording.folder, 1000)
    spike(recording.folder, 3000, "top", 98.5)
    spiked = Reader(recording.folder).history(variables=["top"]).wall[2999]

    with (
        desk(tmp_path, edits=edits) as column,
        column.serve() as link,
        visit(browser, f"{link}?token={TOKEN}") as page,
    ):
        expect(page.locator("#incidents")).to_contain_text(
            re.compile(r"Unplanned restart at \d{4}-.*was killed")
        )
        expect(page.locator("#verdict")).not_to_have_text("All is normal")
        expect(page.locator("#uptime")).to_have_text("In control 97.9 % of the last 8 h")
        column.portal.call(column.plant.set, "analyser_service", True)
        first = column.step().cvs["top"]
        column.step(5)
        expect(page.locator("#charts output").first).to_contain_text("±")
        edge = first.estimate + 2 * first.uncertainty
        assert drawn(page, 0, "Uncertainty")[0] == pytest.approx(edge, abs=1e-4)
        look(page, tmp_path, "masked")
        button(page, "Acknowledge").click()
        expect(page.locator("#incidents")).to_be_empty()

        page.set_viewport_size(SCREENS[0])
        page.locator("#span").select_option(label="30 d")
        assert len(drawn(page, 0, "Shed")) == 1
        assert max(value or 0 for value in drawn(page, 0, "Measured")) == 98.5
        page.screenshot(path=tmp_path / "month.png")

        x, y = place_of(page, 98.5)
        page.mouse.move(x - 20, y)
        page.mouse.down()
        page.mouse.move(x + 20, y)
        page.mouse.up()
        expect(page.locator("#trend-note")).to_contain_text("The past")
        assert len(drawn(page, 0, "Measured")) < 400
        page.screenshot(path=tmp_path / "zoomed.png")
        asked = []
        page.route(
            "**/why?*",
            lambda route: asked.append(route.request.url) or route.fulfill(json={"time": 0, "text": ["So."]}),
        )
        page.mouse.click(*place_of(page, 98.5))
        expect(page.locator("#why")).to_contain_text("Why was top there?")
        expect(page.locator("#why-text")).to_have_text("So.")
        at = page.evaluate("url => Date.parse(new URL(url).searchParams.get('at')) / 1000", asked[0])
        assert min(abs(at - spiked - 600 * cycles) for cycles in (-1, 0, 1)) < 0.002
        page.keyboard.press("Escape")
        button(page.locator("#worst"), "Why? top").click()
        expect(page.locator("#why")).to_contain_text("Why is top there?")
        page.keyboard.press("Escape")
        button(page, "Now").click()
        expect(page.locator("#span option:checked")).to_have_text("30 d")

        button(page, "Events").click()
        page.locator("#event-period").select_option(label="30 d")
        page.get_by_label("Containing").fill("given back")
        expect(page.locator("#trail tbody tr")).to_have_text([re.compile("Shed")])
        assert page.evaluate(CLIPPED) == []


def place_of(page, value):
    """Where on the screen the first chart has that reading."""
    script = """(value) => {
      const plot = document.querySelector("#charts .frame > div");
      const [{ x, y }, box] = [plot.data.find((line) => line.name === "Measured"), plot.getBoundingClientRect()];
      const [from, to, at] = [...plot.layout.xaxis.range, x[y.indexOf(value)]].map((text) => Date.parse(text));
      const { l, r } = plot.layout.margin;
      return [box.left + l + ((box.width - l - r) * (at - from)) / (to - from), box.top + box.height / 2];
    }"""
    return page.evaluate(script, value)
