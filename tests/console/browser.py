"""Chromium, and pages that remember what went wrong in them."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
# The address bar's pop-ups take a second for each window. This list replaces Playwright's, so the rest is from that.
FEATURES_OFF = (
    "WebUIOmniboxPopup,WebUIOmniboxAimPopup,"
    "AimEnabled,AvoidUnnecessaryBeforeUnloadCheckSync,DestroyProfileOnBrowserClose,HttpsUpgrades,"
    "HttpsFirstBalancedModeAutoEnable,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,"
    "PaintHolding,PreconnectToSearch"
)
expect.set_options(timeout=90_000)


@contextmanager
def chromium(path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path,
            args=[*QUIET, "--disable-component-update", f"--disable-features={FEATURES_OFF}"],
        )
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, link, unanswered=None, **options):
    """The page has `errors`. None may be left at the end, and it may have asked no other host for anything."""
    with browser.new_context(**{"viewport": {"width": 1920, "height": 1080}} | options) as context:
        page, asked = context.new_page(), []
        page.errors = []
        page.set_default_timeout(90_000)
        page.on("console", lambda line: line.type in ("error", "warning") and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(error.stack))
        page.on("request", lambda request: asked.append(request.url))
        if unanswered:
            page.route(unanswered, lambda route: None)
        page.goto(link)
        yield page
    assert not page.errors, page.errors
    assert all(url.startswith(link.partition("?")[0]) for url in asked)


def excuse(page, words):
    """The browser itself logs each request that fails, also one that a test meant to."""
    page.errors[:] = [
        error for error in page.errors if not ("Failed to load resource" in error and words in error)
    ]


def button(place, name):
    return place.get_by_role("button", name=name, exact=True)


def drawn(page, chart, name):
    """The values of a line, once it is there."""
    script = "([i, name]) => document.querySelectorAll('#charts .frame > div')[i]?.data?.find(t => t.name === name)?.y"
    for _ in range(900):
        if found := page.evaluate(script, [chart, name]):
            return found
        page.wait_for_timeout(100)
    raise AssertionError(f"{name} was not drawn")
