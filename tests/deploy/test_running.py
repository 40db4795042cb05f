"""The Compose file's plants, controllers and Prometheus, running as local processes."""

import re
import sys
import time

import pytest

from tests.deploy.files import DASHBOARD, RULES, tool
from tests.deploy.site import table
from tests.deploy.stack import Stack, port_of
from tests.tools import require

CONTROLLERS = ["pm6", "wood-berry"]
VARIABLES = {
    "controller": "pm6",
    "cv": "ash",
    "mv": "filler",
    "dv": "speed",
    "__range": "1h",
    "__rate_interval": "1m",
}
# What an untroubled controller with no certificate and no CV limits has no series for.
MAY_BE_EMPTY = re.compile("ALERTS|_condition|_sheds_|_certificate_|_cv_(low|high)_limit")


@pytest.mark.slow
def test_the_stack_comes_into_control_and_is_monitored(tmp_path):
    """One test, so that parallel workers do not each start a stack."""
    require("prometheus")
    with Stack(tmp_path) as stack:
        # PM6's controller is running before its plant is there. Wood-Berry's races its plant.
        for name in ["pm6", "prometheus", "wood-berry-plant"]:
            stack.start(name)
        stack.start("wood-berry", "--speed", "240")  # or its first cycles would take 10 s
        stack.wait(lambda: "link_lost" in stack.get("pm6", "/metrics").text)
        assert stack.get("pm6", "/readyz").status_code == 503
        assert stack.healthy("pm6")
        assert not stack.healthy("pm6-plant")
        stack.start("pm6-plant")

        in_control = 'plantmpc_mode{job="plantmpc", mode="control"} == 1'
        stack.wait(lambda: sorted(each["controller"] for each in stack.query(in_control)) == CONTROLLERS)
        for name in CONTROLLERS:
            assert stack.healthy(name)
            assert stack.healthy(f"{name}-plant")
            assert f"http://127.0.0.1:{stack.ports[name]}/?token=" in stack.log(name)
            tool("promtool", "check", "metrics", input=stack.get(name, "/metrics").text)
        check_rules(stack)
        check_queries(stack)
        check_site(stack)


def check_rules(stack):
    def rules():
        return stack.get("prometheus", "/api/v1/rules").json()["data"]["groups"][0]["rules"]

    stack.wait(lambda: [rule["health"] for rule in rules()] == ["ok"] * len(RULES))
    stack.wait(lambda: not stack.query('ALERTS{alertstate="firing", severity="critical"}'))


def check_site(stack):
    stack.processes.pop("wood-berry").kill()
    stack.wait(lambda: stack.query("up == 0"))
    rows = table(stack, time.time(), __range="1h", __interval="1s")
    assert {name: row["Mode"] for name, row in rows.items()} == {"pm6": "control", "wood-berry": "dead"}
    for name in CONTROLLERS:
        assert rows[name]["Page"] == f"http://127.0.0.1:{port_of(name)}/"


def check_queries(stack):
    panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    menus = [each["query"] for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    menus = [re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", each) for each in menus]
    exposed = set(re.findall(r"(?m)^(?:# TYPE )?(\w+)", stack.get("pm6", "/metrics").text))
    if sys.platform != "linux":  # only there does the client library measure the process
        panels = [query for query in panels if "process_" not in query]
    for query in panels + menus + [rule["expr"] for rule in RULES]:
        assert set(re.findall(r"\b(?:plantmpc|process)_\w+", query)) <= exposed

    # Rates need two scrapes.
    stack.wait(lambda: stack.query('rate(plantmpc_mode_seconds_total{controller="pm6"}[1m]) > 0'))
    for query in panels + menus:
        found = stack.query(re.sub(r"\$(\w+)", lambda match: VARIABLES[match[1]], query))
        assert found or MAY_BE_EMPTY.search(query), query
        assert query in panels or all(found), f"{query} gives a menu no names"
