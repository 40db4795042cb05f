"""The Dockerfile's build stage, outside a container. It downloads packages, so it runs only when named."""

import os
import shutil
import sys
from pathlib import Path

from tests.deploy.files import ROOT, stages, tool

JUNK = shutil.ignore_patterns("__pycache__", "certificates", "plantmpc-data")


def test_the_install_steps_give_a_whole_product(tmp_path):
    source, target, away = tmp_path / "src", tmp_path / "opt", tmp_path / "away"
    source.mkdir()
    away.mkdir()
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    clean["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), clean["PATH"]])
    for word, text in stages()[0]:
        if word == "COPY":
            *names, folder = text.split()
            for name in names:
                if (ROOT / name).is_dir():
                    shutil.copytree(ROOT / name, source / folder, ignore=JUNK)
                else:
                    shutil.copy(ROOT / name, source / folder)
        elif word == "RUN":
            tool("sh", "-c", text.replace("/opt/plantmpc", str(target)), cwd=source, env=clean)

    # Modules, the page's static files and the examples alike.
    (installed,) = target.glob("lib/python*/site-packages")
    packages = [source / "controller_service", source / "plant_simulators"]
    wanted = {path.relative_to(source) for package in packages for path in package.rglob("*")}
    assert Path("controller_service/console/page/index.html") in wanted
    assert not [path for path in wanted if not (installed / path).exists()]

    shutil.rmtree(source)

    def plantmpc(line):
        return tool(str(target / "bin/plantmpc"), *line.split(), cwd=away, env=clean).stdout

    assert "20 cycles" in plantmpc("demo --cycles 20 --speed inf --http 127.0.0.1:0")
    # IPOPT and the reports load files that the demo does not.
    plantmpc("init reactor .")
    plantmpc("simulate nlp.toml case1.toml --report report.html")
    assert (away / "report.html").stat().st_size > 1e6
