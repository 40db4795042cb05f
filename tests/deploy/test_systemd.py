import os
import sys

import pytest

from tests.deploy.files import DEPLOY, tool

UNIT = DEPLOY / "systemd/plantmpc@.service"


@pytest.fixture
def unit(tmp_path):
    """An instance of the unit. systemd insists that its program exists."""
    path = tmp_path / "plantmpc@column.service"
    path.write_text(UNIT.read_text().replace("/opt/plantmpc/bin/plantmpc", os.path.realpath(sys.executable)))
    return path


def test_systemd_has_no_complaint(unit):
    # An unknown key is only a warning, with exit status 0.
    assert unit.name not in tool("systemd-analyze", "verify", unit).stderr


def test_systemd_rates_the_exposure_at_most_2_of_10(unit):
    assert "OK" in tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit).stdout
