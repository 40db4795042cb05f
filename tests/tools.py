"""Helpers for tests that need system tools or the plantmpc command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def require(tool):
    """The path of a system tool. Without it the test skips, or fails in CI."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    path = shutil.which(tool, path=search)
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{tool} is not installed")
    return path


def plantmpc(*arguments, timeout=120, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "controller_service", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
