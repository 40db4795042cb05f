"""The tutorial's own commands, from browsing to control."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from controller_service.config import load_config
from controller_service.config.values import SECONDS
from tests.opcua.plc import free_port
from tests.opcua.test_commands import run
from tests.tools import plantmpc

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial-from-data.md"
# Wood and Berry (1973): each gain, and its dead time in minutes.
PUBLISHED = {
    ("top", "reflux"): (12.8, 1),
    ("top", "steam"): (-18.9, 3),
    ("bottom", "reflux"): (6.6, 7),
    ("bottom", "steam"): (-19.4, 3),
}


def start_plant(stack, arguments):
    command = [sys.executable, "-m", "controller_service", *arguments]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    assert "Serving" in process.stdout.readline()


def output_of(arguments):
    """Only the service gets a process: starting one takes longer than any other command does."""
    if arguments[0] == "run":
        ended = plantmpc(*arguments, "--http", "127.0.0.1:0", timeout=300)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout
    result = run(*arguments, input="y\n")
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.slow
def test_from_tags_alone_to_control_without_offset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    port, shown = str(free_port()), ""
    text = TUTORIAL.read_text(encoding="utf-8").replace("4840", port)
    with ExitStack() as plant:
        for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            if language == "toml":
                assert set(re.findall(r'"(nsu=.*?)"', block)) <= set(shown.split())
                (tmp_path / "column.toml").write_text(block)
                continue
            for _, *arguments in map(shlex.split, block.splitlines()):
                if arguments[0] == "plant":
                    plant.close()
                    start_plant(plant, [*arguments, "--port", port])
                    continue
                last = output_of(arguments)
                shown += last

    model = load_config(tmp_path / "column.toml").model
    for (cv, mv), (gain, delay) in PUBLISHED.items():
        response = model.response[cv][mv]
        assert response.gain == pytest.approx(gain, rel=0.1)
        assert response.delay * SECONDS[model.time_unit] / 60 == pytest.approx(delay, abs=1)
    final = dict(re.findall(r"s=(AI\d)\.PV +Double +read +(\S+)", last))
    # Four times the analysers' noise; the setpoints were 0.75 and 0.3 away.
    assert float(final["AI1"]) == pytest.approx(97.0, abs=0.08)
    assert float(final["AI2"]) == pytest.approx(0.8, abs=0.04)
