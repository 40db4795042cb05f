import re

from controller_service.supervision import conditions
from tests.deploy.files import DEPLOY, ROOT, RULES, load, tool

FOLDER = DEPLOY / "prometheus"
NAMES = [rule["alert"] for rule in RULES]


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


def test_the_alerts_name_conditions_that_exist():
    patterns = re.findall(r'code=~?"(.*?)"', " ".join(rule["expr"] for rule in RULES))
    assert set("|".join(patterns).split("|")) <= conditions.RULES.keys()
