import re

from controller_service.supervision import conditions
from tests.deploy.files import DEPLOY, ROOT, RULES, load, tool

FOLDER = DEPLOY / "prometheus"
NAMES = [rule["alert"] for rule in RULES]
# Conditions that no alert names: a metric of their own alerts; they become another if they last; the page is enough.
OWN_METRIC = {"missed_cycles", "storage_failing", "certificate_expiring", "server_certificate_expiring"}
FIRST_SIGN = {
    "starting",
    "bad_reading",
    "masked",
    "settling",
    "guarded",
    "bad_disturbance",
    "readback_assumed",
}
THE_OPERATORS = {"not_enabled", "entry_refused", "local", "windup", "outside_limits", "switched_out"}


def test_promtool_accepts_the_configuration():
    assert (
        f"{len(RULES)} rules found" in tool("promtool", "check", "config", FOLDER / "prometheus.yml").stdout
    )


def test_the_alerts_fire_when_they_should():
    assert "SUCCESS" in tool("promtool", "test", "rules", "alerts.test.yml", cwd=FOLDER).stdout


def test_each_alert_is_seen_both_firing_and_quiet():
    checks = [
        check for case in load(FOLDER / "alerts.test.yml")["tests"] for check in case["alert_rule_test"]
    ]
    seen = {(check["alertname"], "exp_alerts" in check) for check in checks}
    assert seen == {(name, firing) for name in NAMES for firing in (True, False)}


def test_each_alert_links_to_its_entry_in_the_manual():
    assert (
        re.findall(r"(?m)^## (Plantmpc\w+)", (ROOT / "docs/alerts.md").read_text(encoding="utf-8")) == NAMES
    )
    for rule in RULES:
        assert rule["annotations"]["runbook_url"] == f"docs/alerts.md#{rule['alert'].lower()}"


def test_each_condition_has_an_alert_or_a_reason_for_none():
    patterns = re.findall(r'code=~?"(.*?)"', " ".join(rule["expr"] for rule in RULES))
    named = set("|".join(patterns).split("|"))
    shedding = {code for code, rule in conditions.RULES.items() if rule.consequence.startswith("shed")}
    assert named | shedding | OWN_METRIC | FIRST_SIGN | THE_OPERATORS == conditions.RULES.keys()
