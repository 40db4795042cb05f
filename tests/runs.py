"""Small offline runs for the tests."""

from pathlib import Path

import tomlkit
from typer.testing import CliRunner

import plant_simulators
from controller_service import Controller
from controller_service.cli import app
from controller_service.simulation.loop import build_dcs, simulate
from controller_service.simulation.scenario import Scenario
from tests.plants import config, merged

EXAMPLES = Path(plant_simulators.__file__).parent / "examples"


def scenario(*events, duration="100 min", **keys):
    return Scenario.model_validate(
        merged({"version": 1, "duration": duration, "plant": {"noise": 0}, "event": list(events)}, keys)
    )


def run(tables, story, control=True):
    file = config(tables)
    return simulate(story, file, build_dcs(story, file), Controller(file) if control else None)


def write(path, *tables):
    path.write_text(tomlkit.dumps(merged({"version": 1}, *tables)), encoding="utf-8")
    return path


def controller_file(path, *tables):
    return write(path, {"name": "test", "sample_time": "1 min"}, *tables)


def invoke(*arguments):
    """The command's output. A refusal is raised."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output
