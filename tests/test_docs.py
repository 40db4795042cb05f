"""The manual's own examples, run as written."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from docs.generate import FOLDER, PAGES
from tests.plants import controlling
from tests.tools import plantmpc


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (FOLDER / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", PAGES)
def test_generated_pages_are_current(name):
    assert (FOLDER / name).read_text(encoding="utf-8") == PAGES[name](), "run: python -m docs.generate"


@pytest.mark.parametrize(
    "page", [FOLDER.parent / "README.md", *sorted(FOLDER.glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_tutorial(tmp_path):
    for name, text in zip(["controller.toml", "scenario.toml"], blocks("tutorial.md", "toml"), strict=True):
        (tmp_path / name).write_text(text)
    check, simulate, plant, connect, run = (
        line.split()[1:] for line in "".join(blocks("tutorial.md", "sh")).splitlines()
    )
    assert "is valid" in plantmpc(*check, cwd=tmp_path).stdout
    assert "never shed" in plantmpc(*simulate, cwd=tmp_path).stdout

    command = [sys.executable, "-m", "controller_service", *plant, "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = ["--url", re.search(r"opc\.tcp://\S+", server.stdout.readline())[0]]
            assert "TI104.PV" in plantmpc(*connect, *url, "--no-trials", cwd=tmp_path).stdout
            result = plantmpc(*run, *url, "--http", "127.0.0.1:0", "--speed", "inf", cwd=tmp_path)
        finally:
            server.terminate()
    assert result.returncode == 0, result.stderr
    assert "control" in plantmpc("export", "controller.toml", cwd=tmp_path).stdout.splitlines()[-1]


@pytest.mark.parametrize("example", range(3))
def test_the_model_examples(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    Path("tank.py").write_text(blocks("models.md", "python")[0])
    variables = {
        "mv": {"inflow": {"limits": [0, 0.1]}},
        "dv": {"spill": {}},
        "cv": {"level": {"setpoint": 0.6, "span": 1}},
    }
    controller = controlling(variables, tomllib.loads(blocks("models.md", "toml")[example]))
    assert controller.step({"inflow": 0.035, "spill": 0, "level": 0.5}).writes["inflow"] > 0.035


def test_the_python_example(tmp_path, monkeypatch, capsys):
    assert plantmpc("init", "wood-berry", ".", cwd=tmp_path).returncode == 0
    monkeypatch.chdir(tmp_path)
    exec(blocks("python.md", "python")[0], {})
    assert capsys.readouterr().out.startswith("control {'reflux': 1.9")
