"""The deployment files, and the tools that check them."""

import json
import re
import subprocess
from pathlib import Path

import yaml

from tests.tools import require

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def load(path):
    return yaml.safe_load(path.read_text(encoding="utf-8"))


COMPOSE = load(ROOT / "docker-compose.yml")
SERVICES = COMPOSE["services"]
RULES = load(DEPLOY / "prometheus/alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/plantmpc.json").read_text(encoding="utf-8"))
SITE = json.loads((DEPLOY / "grafana/dashboards/site.json").read_text(encoding="utf-8"))


def tool(name, *arguments, **options):
    """What it prints. It must succeed."""
    command = [require(name), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def stages():
    """The Dockerfile, as a list of (instruction, text) for each stage."""
    text = re.sub(r"(?m)^#.*\n|\\\n", "", (ROOT / "Dockerfile").read_text(encoding="utf-8"))
    return [re.findall(r"(?m)^([A-Z]+) (.*)", stage) for stage in re.split(r"(?m)^(?=FROM )", text)[1:]]
