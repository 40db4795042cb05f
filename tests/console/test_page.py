"""The operator's page in Chromium, against the service and a real OPC UA server."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.browser import button, drawn, excuse, visit
from tests.console.desk import PASSWORD, TOKEN, add_users, client, desk

HTML = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    edits = {
        'name = "wood-berry"': f'name = "{HTML}"',
        'unit = "%"': f'unit = "{HTML}"',
        "[flag.": f'[grade."{HTML}"]\ntop = 96.5\nlimits.top = [95, 98]\n\n[flag.',
    }
    with desk(tmp_path_factory.mktemp("column"), edits=edits) as found:
        found.control()
        add_users(found.service.folder, **{HTML: "viewer"})
        yield found


def confirm(page):
    button(page.locator("#confirm"), "Confirm").click()


def enter(page, label, text, verb):
    page.get_by_label(label, exact=True).fill(text)
    button(page, verb).click()


def row(page, name):
    return page.locator("#variables tr", has=button(page, name))


def log_in(page, name, password=PASSWORD):
    """By keyboard."""
    page.get_by_label("Name").fill(name)
    page.keyboard.press("Tab")
    page.keyboard.insert_text(password)
    page.keyboard.press("Enter")


def test_a_shift_at_the_paper_machine(browser, tmp_path):
    with desk(tmp_path, "pm6") as mill:
        add_users(mill.service.folder, ann="operator")
        mill.step(3)
        serving = mill.serve(token="")
        with serving as link, visit(browser, link) as page:
            button(page, "Log in").click()
            log_in(page, "ann", "not her password")
            expect(page.locator("#login")).to_contain_text("The name or the password is wrong.")
            log_in(page, "ann")
            expect(page.locator("#who")).to_have_text("ann (operator)")
            excuse(page, "401")
            expect(page.locator("#speed")).to_contain_text("Sped up")

            button(page, "Control").click()
            assert mill.step().mode == "off"  # not before it is confirmed
            confirm(page)
            expect(page.locator("#toast")).to_contain_text("Stored")
            mill.step(3)
            expect(page.locator("#mode")).to_have_text("Control")

            change_grade(page, mill)
            break_the_sheet(page, mill)
            be_refused(page, mill)

            mill.portal.call(mill.service.stop)
            expect(page.locator("#stale")).to_contain_text("NOT LIVE. The controller's cycle has stopped.")
            serving.__exit__(None, None, None)
            expect(page.locator("#stale")).to_contain_text("NOT LIVE. The service does not answer.")
            expect(page.locator("#mode")).to_have_text("Unknown")
            expect(row(page, "ash").locator(".value")).to_have_css("text-decoration-line", "line-through")
            expect(button(page, "Off")).to_be_disabled()
            page.goto("about:blank")
            excuse(page, "ERR_")


def change_grade(page, mill):
    page.get_by_label("Grade").select_option("sc52")
    button(page, "Preview").click()
    expect(page.locator("#proposal")).to_contain_text("basis_weight 52 g/m2")
    expect(page.locator("#outcome tbody tr").first).to_have_text(re.compile(r"basis_weight\W?[\d.]+ (min|s)"))
    assert drawn(page, 0, "Preview")[-1] == pytest.approx(52, abs=0.1)
    assert drawn(page, 0, "Plan")[-1] == pytest.approx(56, abs=0.1)
    assert mill.service.scheduled() == []

    button(page.locator("#preview"), "Confirm").dblclick()
    expect(page.locator("#pending li")).to_contain_text("sc52")
    (entry,) = mill.service.scheduled()
    assert (entry.setpoints["ash"], entry.time - mill.service.latest.cycle.time) == (28, 30.5 * 60)
    button(page, "Cancel").click()
    confirm(page)
    expect(page.locator("#pending li")).to_have_count(0)
    assert mill.service.scheduled() == []


def break_the_sheet(page, mill):
    mill.portal.call(mill.plant.set, "sheet_break", True)
    mill.step(12)
    expect(row(page, "basis_weight")).to_contain_text("Masked")
    expect(page.locator("#conditions")).to_contain_text("ash is masked; its estimate stands in.")
    expect(page.locator("#charts figure").first).to_contain_text("masked")
    expect(row(page, "tray_consistency")).to_contain_text("Good")


def be_refused(page, mill):
    page.get_by_label("New ash").fill("99")
    button(page, "Preview").click()
    expect(page.locator("#refusal")).to_contain_text("99 is outside the engineering limits, 20 to 38 %")

    button(page, "thick_stock").click()
    enter(page, "High limit", "1,500", "Set limits")
    expect(page.locator("#faceplate-refusal")).to_contain_text("not a clear number")
    enter(page, "High limit", "500", "Set limits")
    confirm(page)
    expect(page.locator("#confirm")).to_contain_text("500 is outside the engineering limits, 150 to 450 kg/s")
    page.keyboard.press("Escape")
    enter(page, "High limit", "380,5", "Set limits")
    expect(page.locator("#question")).to_contain_text("from 400 kg/s to 380.5 kg/s")
    confirm(page)
    expect(page.locator("#faceplate")).to_be_hidden()
    assert mill.service.settings()["thick_stock"]["high"] == 380.5
    excuse(page, "422")


def test_a_viewer_on_a_tablet_can_change_nothing_and_sees_html_as_text(browser, column):
    tablet = {"viewport": {"width": 820, "height": 1180}, "has_touch": True}
    with column.serve(hosts=["mpc.mill.example"]) as link, visit(browser, link, **tablet) as page:
        with client(link, TOKEN) as api:
            api.post("schedule", json={"grade": HTML, "after": "5 h", "note": HTML}).raise_for_status()
        expect(page.locator("#login")).to_be_visible()
        expect(page.locator("#cvs tr")).to_have_count(0)
        log_in(page, HTML)
        drawn(page, 0, "Estimate")
        assert page.evaluate("document.documentElement.scrollWidth") <= 820

        button(page, "top").click()
        expect(page.locator("#actions button")).to_have_count(5)
        for place in ("#actions", "#modes", "#pending", "#upsets"):
            expect(page.locator(f"{place} button:enabled")).to_have_count(0)
        expect(page.locator("#accept")).to_be_disabled()
        page.keyboard.press("Escape")

        button(page, "Events").click()
        for place in ("#name", "#who", "#cvs", "#charts", "#grade", "#pending", "#trail"):
            expect(page.locator(place)).to_contain_text(HTML)
        for place in ("#pending", "#trail"):
            expect(page.locator(place)).to_contain_text(f"top limits 95 to 98 {HTML}")
        expect(page.locator("img")).to_have_count(0)


def test_an_engineer_with_the_link(browser, column):
    async def upset():
        return "The feed has changed."

    with (
        column.serve(buttons={"Feed change": upset}) as link,
        visit(browser, f"{link}?token={TOKEN}", timezone_id="Europe/Oslo") as page,
    ):
        button(page, "Feed change").click()
        expect(page.locator("#toast")).to_have_text("The feed has changed.")
        assert page.url == link

        page.get_by_label("Trend bottom").uncheck()
        page.get_by_label("Trend feed").check()
        expect(page.locator("#charts figcaption b")).to_have_text(["top", "reflux", "feed"])
        button(page, "◀ Earlier").click()
        expect(page.locator("#trend-note")).to_contain_text("The past")

        page.locator("#entry input[inputmode=decimal]:visible").first.fill("96.5")
        # A sped-up plant offers no time of day, but the form judges one all the same.
        page.locator("#when").evaluate(
            "e => { e.value = 'at'; e.dispatchEvent(new Event('change', {bubbles: true})) }"
        )
        for at, words in (("2040-03-25T02:30", "does not exist"), ("2040-10-28T02:30", "comes twice")):
            page.locator("#at").fill(at)
            button(page, "Preview").click()
            expect(page.get_by_text(words)).to_be_visible()

        button(page, "top").first.click()
        enter(page, "Lab value", "92.5", "Enter")
        confirm(page)
        expect(page.locator("#confirm")).to_contain_text("far from its estimate")
        excuse(page, "422"), excuse(page, "400")
        page.keyboard.press("Escape"), page.keyboard.press("Escape")

        button(page, "reflux").click()
        enter(page, "Move weight", "77", "Set weight")
        confirm(page)
        button(page, "Model").click()
        expect(page.locator("#responses figcaption").first).to_contain_text("gain 12.8")
        expect(page.locator("#weights tr", has_text="reflux")).to_contain_text("77")
        expect(page.locator("#errors")).to_contain_text("RMS")
        expect(page.locator("#parameters")).to_contain_text("top load")

        file = column.service.path
        file.write_text(file.read_text().replace("Reflux flow", HTML))
        button(page, "Reload file").click()
        expect(page.locator("#particulars")).to_contain_text(f'description: "Reflux flow" -> "{HTML}"')
        with page.expect_navigation():
            confirm(page)
        expect(page.locator("#name")).to_have_text(HTML)
        assert column.service.config.mv["reflux"].description == HTML

        # A service that hangs closes no connection, and must be noticed all the same.
        page.route("**/status", lambda route: None)
        expect(page.locator("#stale")).to_contain_text("NOT LIVE")
