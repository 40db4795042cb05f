"""The site's table: its queries on a running Prometheus, and on hours of made-up history."""

import json
import re
import time
from itertools import pairwise

import pytest
from prometheus_client import start_http_server

from controller_service import Controller
from controller_service.service.metrics import Metrics
from controller_service.supervision.conditions import RULES, Consequence
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.deploy.files import DASHBOARD, SITE, tool
from tests.deploy.observed import observed
from tests.deploy.site import PANEL, queries, table
from tests.deploy.stack import Stack
from tests.service.rig import example
from tests.tools import require

SCRAPE = 0.5  # seconds


def column(folder, name, mode, top=96.25, readings=None):
    """What the metrics read from a service, after 20 cycles of the Wood-Berry column."""
    edits = {'name = "wood-berry"': f'name = "{name}"', "[1.5, 2.5]": "[1.5, 2.05]"}
    controller = Controller.from_file(example(folder / name, edits=edits))
    dcs = Dcs(make_plant("wood-berry"), enabled=True)
    controller.request(mode)
    controller.schedule({"top": top})
    for number in range(20):
        cycle = controller.step(dcs.readings() | (readings if readings and number > 4 else {}))
        dcs.write(cycle.writes)
        dcs.advance()
    return observed(controller, cycle)


def test_each_controller_has_a_true_row_whether_it_lives_or_not(tmp_path):
    require("prometheus")
    services = {
        "healthy": column(tmp_path, "healthy", "control"),
        "limited": column(tmp_path, "limited", "control", top=98.5),
        "blind": column(tmp_path, "blind", "control", readings={"bottom": None, "steam.windup_high": True}),
        "advising": column(tmp_path, "advising", "advise"),
        "off": column(tmp_path, "off", "off"),
        "stalled": column(tmp_path, "stalled", "control"),
        "dead": column(tmp_path, "dead", "control", top=98.5),
    }
    with Stack(tmp_path) as stack:
        servers = {}
        for name, service in services.items():
            servers[name], _ = start_http_server(0, "127.0.0.1", Metrics(service).registry)
            stack.callback(servers[name].server_close)
            stack.callback(servers[name].shutdown)
        targets = {name: f"127.0.0.1:{server.server_port}" for name, server in servers.items()}
        silent = f"127.0.0.1:{stack.ports['pm6']}"  # ours, and nothing listens there
        groups = [{"targets": [target]} for target in [*targets.values(), silent]]
        groups[0]["labels"] = {"page": "https://mpc.example/healthy"}
        start_prometheus(stack, groups)

        stack.wait(lambda: len(stack.query("sum_over_time(up[1m]) >= 2")) == len(services))
        servers["dead"].shutdown()
        servers["dead"].server_close()
        services["stalled"].turning = False
        now = settled(stack, answering=len(services) - 1, after=time.time() + 2 * SCRAPE)
        rows = table(stack, now, __range="1m", __interval="20ms")
        lived = {each["metric"]["instance"]: seconds_up(each, now) for each in stack.series("up[2m]", now)}

    given_up = rows["limited"]["Worst condition"]
    assert given_up in ("setpoint_given_up top", "setpoint_given_up bottom")  # both are
    shown = ["Mode", "Worst condition", "Severity", "MVs at limits"]
    assert {name: [row[key] for key in shown] for name, row in rows.items()} == {
        "healthy": ["control", "none", "none", 0],
        "limited": ["control", given_up, "warning", 1],
        "blind": ["control", "reading_lost bottom", "serious", 1],
        "advising": ["advise", "none", "none", 0],
        "off": ["off", "none", "none", 0],
        "stalled": ["stalled", "unknown", "unknown", "unknown"],
        "dead": ["dead", "unknown", "unknown", "unknown"],
        silent: ["dead", "unknown", "unknown", "unknown"],
    }
    share = {name: row["Time in control"] for name, row in rows.items()}
    for name in ("healthy", "limited", "blind", "dead"):
        assert 60 * share[name] == pytest.approx(lived[targets[name]], abs=0.1)
    assert 0 < 60 * share["stalled"] < lived[targets["stalled"]] - SCRAPE / 2
    assert share["advising"] == share["off"] == share[silent] == 0
    assert rows["healthy"]["Page"] == "https://mpc.example/healthy"
    assert rows["dead"]["Page"] == f"http://{targets['dead']}/"


def settled(stack, answering, after):
    """A past moment at which no scrape was lost to a busy machine."""

    def moments():
        found = stack.series(f"(sum(up) == {answering})[1m:100ms]", time.time() - 2 * SCRAPE)
        return [at for each in found for at, _ in each["values"] if at > after]

    stack.wait(moments)
    return moments()[-1]


def seconds_up(series, now):
    """Within the last minute, from the times of the scrapes themselves."""
    scrapes = pairwise([*series["values"], (now, "")])
    return sum(max(0, end - max(start, now - 60)) for (start, up), (end, _) in scrapes if up == "1")


def start_prometheus(stack, groups):
    config = {
        "global": {"scrape_interval": f"{SCRAPE * 1000:.0f}ms"},
        "scrape_configs": [{"job_name": "plantmpc", "static_configs": groups}],
    }
    (stack.folder / "site.yml").write_text(json.dumps(config), encoding="utf-8")
    options = [
        f"--config.file={stack.folder / 'site.yml'}",
        f"--storage.tsdb.path={stack.folder / 'data'}",
        f"--web.listen-address=127.0.0.1:{stack.ports['prometheus']}",
    ]
    stack.launch("prometheus", [require("prometheus"), *options])


def test_eight_hours_with_a_restart_a_vanished_pod_and_a_long_death(tmp_path):
    def target(name, up, control):
        labels = f'job="plantmpc", instance="{name}"'
        own, alive = f'{labels}, controller="{name}-mpc"', re.sub(r"\b0x", "1x", control)
        return [
            {"series": f"up{{{labels}}}", "values": up},
            {"series": f'plantmpc_mode{{{own}, mode="control"}}', "values": control},
            {"series": f"plantmpc_loop_turning{{{own}}}", "values": alive},
            {"series": f"plantmpc_build_info{{{own}}}", "values": alive},
        ]

    # A sample a minute for 10 h, of which the last 8 are shown.
    series = [
        *target("steady", "1x600", "1x600"),
        *target("restarted", "1x239 0x119 1x240", "1x239 stale _x119 0x119 1x120"),
        *target("vanished", "1x359 stale", "1x359 stale"),
        *target("long-dead", "1x59 0x540", "1x59 stale"),
        {"series": 'up{job="printer", instance="office"}', "values": "0x600"},
    ]
    expected = {"steady": (4, 100), "restarted": (4, 50), "vanished": (0, 50), "long-dead": (0, 0)}
    asked = queries(__range="8h", __interval="1m")
    checks = {
        asked["name"]: {f'instance="{name}", controller="{name}-mpc"': 1 for name in expected},
        asked["mode"]: {f'instance="{name}"': mode for name, (mode, _) in expected.items()},
        f"round(100 * ({asked['control']}))": {
            f'instance="{name}"': percent for name, (_, percent) in expected.items()
        },
    }
    cases = [
        {
            "expr": query,
            "eval_time": "10h",
            "exp_samples": [{"labels": f"{{{labels}}}", "value": value} for labels, value in found.items()],
        }
        for query, found in checks.items()
    ]
    test = {"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": cases}]}
    (tmp_path / "site.test.yml").write_text(json.dumps(test), encoding="utf-8")
    assert "SUCCESS" in tool("promtool", "test", "rules", tmp_path / "site.test.yml").stdout


def test_a_condition_ranks_no_lower_than_its_consequence():
    ranked = re.findall(r'(\d) \* plantmpc_condition\{code=~"(.*?)"', queries()["worst"])
    ranks = {code: int(rank) for rank, codes in ranked for code in codes.split("|")}
    assert ranks.keys() <= RULES.keys()
    least = {Consequence.SHED: 4, Consequence.SHED_LATER: 4, Consequence.DROP: 3}
    too_low = [code for code, rule in RULES.items() if ranks.get(code, 2) < least.get(rule.consequence, 1)]
    assert too_low == ["switched_out"]  # a person chose that


def test_the_dashboards_link_to_each_other():
    assert f"/d/{DASHBOARD['uid']}?var-controller=" in json.dumps(PANEL)
    assert [link["url"] for link in DASHBOARD["links"]] == [f"/d/{SITE['uid']}"]
