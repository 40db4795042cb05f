"""plantmpc browse and plantmpc cert."""

import pytest
from typer.testing import CliRunner

from controller_service.cli import app
from controller_service.errors import InputError
from controller_service.opcua.security.certificates import Certificates, thumbprint
from tests.opcua.bench import TAGS, edited


def run(*arguments, **options):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)


def ids(result):
    return [line.split()[0] for line in result.stdout.splitlines()[1:]]


def test_browse_lists_the_plants_tags(bench):
    result = run("browse", bench.url)
    assert ids(result) == sorted(f"nsu=urn:bench;s={name}" for name in TAGS)
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert "nsu=urn:bench;s=Level Double read/write 40 m³ Surge [bold]tank [2J" in rows
    assert "nsu=urn:bench;s=Fixed Double read 1 Fixed" in rows
    assert "Double[]" in result.stdout
    assert bench.calls == []


def test_browse_searches_and_stops(bench, tmp_path):
    file = edited(tmp_path, {"opc.tcp://127.0.0.1:1": bench.url})
    assert ids(run("browse", file, "SURGE", "l*l")) == ["nsu=urn:bench;s=Level"]
    assert ids(run("browse", file, "--under", "ns=2;s=Flow")) == ["nsu=urn:bench;s=Flow"]
    assert "No tag matches" in run("browse", file, "(").stderr
    assert "Stopped after 2" in run("browse", file, "--limit", 2).stderr
    with pytest.raises(InputError, match="no node"):
        run("browse", file, "--under", "ns=2;s=Gone")
    with pytest.raises(InputError, match="HOST:PORT"):
        run("browse", "127.0.0.1:1")


def test_cert_keeps_its_files_beside_the_controller_file(tmp_path):
    file = edited(tmp_path)
    made = run("cert", "make", file).stdout
    mark = thumbprint(Certificates(tmp_path / "certificates").ours().certificate)
    assert mark in made
    assert mark in run("cert", "show", file).stdout
