import numpy as np

from controller_service.reports import trends
from controller_service.reports.page import Page
from tests.console.browser import chromium
from tests.tools import require

MARKUP = '</script><!--<b>x</b> & <a href="#">y</a>'


def test_a_browser_shows_every_string_as_text_and_fetches_nothing(tmp_path):
    page = Page(MARKUP)
    for add in (page.heading, page.text, page.warning):
        add(MARKUP)
    page.table([MARKUP, "n"], [[MARKUP, 1.23456], ["", None]])
    y = np.zeros(100_000)
    y[54_321] = 7
    lines = [trends.Line(MARKUP, y, trends.solid(0)), trends.Line("other", -y, trends.solid(1))]
    trends.draw(page, np.arange(len(y)), MARKUP, [trends.Panel(MARKUP, lines, y > 0)], [10])
    page.save(tmp_path / "page.html")

    with chromium(require("chromium")) as browser:
        tab, seen = browser.new_page(), []
        tab.on("request", lambda request: seen.append(request.url))
        tab.on("pageerror", lambda error: seen.append(error))
        tab.goto((tmp_path / "page.html").as_uri())
        tab.wait_for_selector(".legendtext", timeout=120_000)
        for selector in (
            "h1",
            "h2",
            "p",
            ".warning",
            "th",
            "td",
            ".legendtext",
            ".xtitle",
            ".annotation-text",
        ):
            assert tab.locator(selector).first.text_content() == MARKUP
        assert tab.locator("td").all_text_contents()[1:] == ["1.235", "", "-"]
        drawn = tab.evaluate("Array.from(document.querySelector('.figure')._fullData[0].y)")
    assert seen == [(tmp_path / "page.html").as_uri()]
    assert len(drawn) <= trends.MAX_POINTS and max(drawn) == 7
