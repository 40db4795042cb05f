"""plantmpc run controls a plant on an independent, strict server."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from controller_service.config.opcua import PASSWORD_VARIABLE
from controller_service.opcua.security.certificates import Certificates
from tests.opcua.plc import ENABLE, IN_CONTROL, PASSWORD, Plc, free_port


@contextmanager
def service(file, speed):
    options = ["--speed", speed, "--data", file.parent / "data", "--http", f"127.0.0.1:{free_port()}"]
    command = [sys.executable, "-m", "controller_service", "run", file, *options]
    environment = {**os.environ, PASSWORD_VARIABLE: PASSWORD}
    with (
        (file.parent / "log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()
            print((file.parent / "log").read_text(encoding="utf-8")[-3000:])


def wait(plc, process, condition):
    deadline = time.monotonic() + 90
    while not condition(state := plc.state()):
        assert process.poll() is None
        assert time.monotonic() < deadline, state
        time.sleep(0.02)
    return state


def control(plc, process):
    """Turn enable on, and see the plant reach its setpoints although the model's gains are wrong."""
    assert not wait(plc, process, lambda state: state["beats"] >= 5)[IN_CONTROL]
    beats = plc.state({ENABLE: True})["beats"]
    state = wait(plc, process, lambda state: state["beats"] > beats + 60)
    assert state[IN_CONTROL]
    assert state['"LI1"."PV"'] == pytest.approx(53.3, abs=0.01)
    assert state['"TI2"."PV"'] == pytest.approx(85, abs=0.1)  # two counts of the integer MV
    return state


@pytest.mark.slow
def test_unsecured_and_again_after_its_namespace_has_moved(tmp_path):
    first = Plc(tmp_path / "plc")
    with ExitStack() as stack:
        with first:
            process = stack.enter_context(service(first.controller_file(tmp_path), "inf"))
            control(first, process)
        with Plc(tmp_path / "plc", port=first.settings["port"], padding=2) as second:
            control(second, process)


@pytest.mark.slow
def test_encrypted_with_a_login_across_channel_renewals(tmp_path):
    ours = Certificates(tmp_path / "certificates")
    with Plc(tmp_path / "plc", secure=True, channelLifetime=2000) as plc:
        plc.trust(ours.make("tank", 365))
        ours.trust(plc.certificate)
        with service(plc.controller_file(tmp_path, 'user = "apc"'), "20") as process:
            control(plc, process)
            state = wait(plc, process, lambda state: state["renewals"] >= 3)
    assert state[IN_CONTROL]
    assert state["logins"] == 1
    assert PASSWORD.split()[0] not in (tmp_path / "log").read_text(encoding="utf-8")
