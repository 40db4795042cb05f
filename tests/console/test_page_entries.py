"""Making changes in Chromium: stale edits, second questions, and previews that do not come."""

import re

import pytest
from playwright.sync_api import expect

from controller_service.console.users import Role, Token, edit_users
from tests.console.browser import excuse, visit
from tests.console.desk import TOKEN


@pytest.fixture(scope="module")
def tab(browser, column):
    with visit(browser, f"{column.link}?token={TOKEN}") as found:
        yield found


@pytest.fixture
def page(tab):
    yield tab
    tab.unroute_all(behavior="ignoreErrors")
    tab.evaluate("document.querySelectorAll('dialog').forEach(each => each.close())")


def press(page, place, name):
    page.locator(place).get_by_role("button", name=name, exact=True).first.click()


def set_limit(page, side, text):
    page.get_by_label(f"{side} limit", exact=True).fill(text)
    press(page, "#faceplate", "Set limits")


def stored(page, verb="Confirm"):
    press(page, "#confirm", verb)
    expect(page.locator("#confirm")).to_be_hidden()


def test_of_two_browsers_the_stale_one_is_refused(browser, column, page):
    with edit_users(column.service.folder) as users:
        users["panel"], secret = Token.make(Role.OPERATOR)
    with visit(browser, f"{column.link}?token={secret}") as other:
        for each in (page, other):
            press(each, "#variables", "reflux")
        set_limit(other, "High", "2.3")
        stored(other)  # an ordinary change is asked about once

    set_limit(page, "High", "2.4")
    expect(page.locator("#confirm")).to_contain_text(
        re.compile(r"from 2.5 lb/min to 2.4 lb/min.*is at 1.9", re.S)
    )
    press(page, "#confirm", "Confirm")
    expect(page.locator("#confirm-refusal")).to_contain_text(
        "is 2.3 lb/min, not 2.5 lb/min: token panel changed it"
    )
    assert column.service.settings()["reflux"]["high"] == 2.3
    excuse(page, "409")

    press(page, "#confirm", "Back")
    expect(page.get_by_label("High limit", exact=True)).to_have_value("2.3")
    set_limit(page, "High", "2.4")
    stored(page)
    assert column.service.settings()["reflux"]["high"] == 2.4


def test_a_limit_and_a_switch_are_previewed_and_why_is_asked(column, page):
    before = column.service.settings()
    press(page, "#variables", "reflux")
    set_limit(page, "High", "1.8")
    press(page, "#confirm", "Preview")
    expect(page.locator("#effects")).to_contain_text("reflux meets its high limit, 1.800 lb/min")
    press(page, "#confirm", "Back")

    press(page, "#faceplate", "Switch out")
    expect(page.locator("#effects")).to_be_hidden()
    with page.expect_request("**/preview") as asked:
        press(page, "#confirm", "Preview")
    expect(page.locator("#effects")).to_contain_text("No limit is met because of it.")
    assert asked.value.post_data_json == {"switch": {"reflux": False}}
    press(page, "#confirm", "Back")
    assert column.service.settings() == before

    press(page, "#faceplate", "Why?")
    expect(page.locator("#why-text")).to_contain_text("reflux")


def test_a_limit_that_pushes_or_lets_go_is_asked_about_again(column, page):
    press(page, "#variables", "top")
    set_limit(page, "High", "96")
    page.locator("#yes").dblclick()
    for words in (
        "above the new high limit, 96 %. Control will push it down",
        "setpoint of top, 96.25 %, lies above",
    ):
        expect(page.locator("#particulars")).to_contain_text(words)
    assert column.service.settings()["top"]["high"] > 100
    stored(page, "Confirm anyway")
    assert column.service.settings()["top"]["high"] == 96

    press(page, "#variables", "top")
    set_limit(page, "High", "98")
    press(page, "#confirm", "Confirm")
    expect(page.locator("#particulars")).to_contain_text("top is held by its high limit")
    stored(page, "Confirm anyway")


def test_an_implausible_lab_value_is_asked_about_again(column, page):
    press(page, "#variables", "top")
    page.get_by_label("Lab value").fill("92.5")
    press(page, "#faceplate", "Enter")
    expect(page.locator("#particulars")).to_contain_text("its estimate is 96.")
    press(page, "#confirm", "Confirm")
    expect(page.locator("#particulars")).to_contain_text("92.5 is far from its estimate")
    expect(page.locator("#yes")).to_have_text("Confirm anyway")
    excuse(page, "422")


def test_a_large_step_and_limits_are_scheduled_while_no_preview_comes(column, page):
    page.route("**/preview", lambda route: None)
    page.get_by_label("New top").fill("97.5")
    page.locator("#new-limits summary").click()
    page.get_by_label("steam: new high limit").fill("2.1")
    page.get_by_label("Start in minutes").fill("600")
    press(page, "#entry", "Preview")
    expect(page.locator("#proposal")).to_contain_text(
        "top 97.5 % (now 96.25 %), steam limits 1.2 to 2.1 lb/min (now"
    )
    press(page, "#preview", "Confirm")
    expect(page.locator("#particulars")).to_have_text(
        re.compile("^This is a large step.* 31 % of its span.$")
    )
    assert column.service.scheduled() == []
    with page.expect_request("**/schedule") as asked:
        stored(page, "Confirm anyway")
    assert asked.value.post_data_json["was"] == {"setpoints": {"top": 96.25}, "limits": {"steam": [1.2, 2.2]}}
    (entry,) = column.service.scheduled()
    assert (entry.setpoints, entry.limits) == ({"top": 97.5}, {"steam": [1.2, 2.1]})


def test_an_operator_can_take_over_from_a_ramp(column, page):
    column.api.post("schedule", json={"limits": {"reflux": [1.2, 2.4]}, "ramp": "100 min"}).raise_for_status()
    column.step(2)
    page.reload()
    press(page, "#variables", "reflux")
    set_limit(page, "Low", "1.6")
    expect(page.locator("#particulars")).to_contain_text("the schedule is ramping its limits")
    column.step()
    stored(page)
    assert column.service.settings()["reflux"]["low"] == 1.6


def test_a_preview_that_fails_does_not_stop_a_switch(column, page):
    page.route("**/preview", lambda route: route.fulfill(status=500))
    press(page, "#variables", "bottom")
    press(page, "#faceplate", "Switch out")
    press(page, "#confirm", "Preview")
    expect(page.locator("#effects")).to_contain_text("There is no preview.")
    excuse(page, "500")
    stored(page)
    assert column.service.settings()["bottom"]["on"] is False


def test_a_stale_request_for_control_is_refused(column, page):
    press(page, "#modes", "Control")
    expect(page.locator("#particulars")).to_have_text("The mode is now Control.")
    column.api.put("mode", json={"mode": "off"}).raise_for_status()
    press(page, "#confirm", "Confirm")
    expect(page.locator("#confirm-refusal")).to_contain_text("The requested mode is off, not control")
    excuse(page, "409")
