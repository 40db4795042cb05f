"""An independent server: node-opcua, installed on first use and run as its own process."""

import hashlib
import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from controller_service.opcua.security.certificates import load
from tests.tools import require

SOURCE = Path(__file__).parent / "node"
PASSWORD = "correct horse ä"
ENABLE, IN_CONTROL = '"APC"."Enable"', '"APC"."InControl"'

CONTROLLER = """
version = 1
name = "tank"
sample_time = "1 s"

[opcua]
url = "{url}"
heartbeat = 'nsu=urn:vendor:plc;s="APC"."Heartbeat"'
enable = 'nsu=urn:vendor:plc;s="APC"."Enable"'
in_control = 'nsu=urn:vendor:plc;s="APC"."InControl"'
{security}

[mv.flow]
node = 'nsu=urn:vendor:plc;s="FC1"."RSP"'
readback = 'nsu=urn:vendor:plc;s="FC1"."SP"'
remote = 'nsu=urn:vendor:plc;s="FC1"."Remote"'
nominal = 10
limits = [5, 15]

[mv.damper]
node = 'nsu=urn:vendor:plc;s="HC2"."Out"'
nominal = 500
limits = [0, 1000]

[cv.level]
node = 'nsu=urn:vendor:plc;s="LI1"."PV"'
nominal = 50
setpoint = 53.3
span = 20

[cv.temperature]
node = 'nsu=urn:vendor:plc;s="TI2"."PV"'
nominal = 80
setpoint = 85
span = 50

[model]
kind = "transfer"
time_unit = "s"
response.level.flow = {{ gain = 2.3, lags = [4] }}
response.temperature.damper = {{ gain = 0.045, lags = [4] }}
"""


def modules():
    """The installed packages. A rename publishes them whole, so parallel test runs need no lock."""
    lock = hashlib.sha256((SOURCE / "package-lock.json").read_bytes()).hexdigest()[:12]
    installed = SOURCE / "node_modules" / lock
    if not installed.exists():
        npm = require("npm")
        installed.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=installed.parent) as scratch:
            folder = Path(scratch) / "install"
            folder.mkdir()
            for name in ("package.json", "package-lock.json"):
                shutil.copy(SOURCE / name, folder)
            command = [npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
            subprocess.run(command, cwd=folder, check=True, timeout=600)
            with suppress(OSError):  # another run was first
                folder.rename(installed)
    return installed / "node_modules"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Plc:
    def __init__(self, folder, **settings):
        self.folder = folder
        self.settings = {
            "folder": str(folder),
            "port": free_port(),
            "padding": 0,
            "racks": 0,
            "sessions": 2,
            "secure": False,
            "password": PASSWORD,
            "channelLifetime": 600_000,
            "sessionTimeout": 60_000,
            **settings,
        }
        self.url = f"opc.tcp://127.0.0.1:{self.settings['port']}"

    def __enter__(self):
        command = [require("node"), SOURCE / "server.js", json.dumps(self.settings)]
        environment = {**os.environ, "NODE_PATH": str(modules())}
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8", env=environment
        )
        self._answer()
        return self

    def __exit__(self, *_):
        self.kill()
        self._process.communicate()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def state(self, changes=None):
        """Set tags, and return every tag and counter."""
        print(json.dumps(changes or {}), file=self._process.stdin, flush=True)
        return self._answer()

    def trust(self, certificate, store="server"):
        """Put a client's or a user's certificate on the trust list, as an administrator would."""
        pem = certificate.public_bytes(Encoding.PEM)
        for rejected in (self.folder / store / "rejected").iterdir():
            if rejected.read_bytes().split() == pem.split():
                rejected.unlink()
        (self.folder / store / "trusted" / "certs" / f"{certificate.serial_number}.pem").write_bytes(pem)

    @property
    def certificate(self):
        return load(self.folder / "server" / "own" / "certs" / "certificate.pem")[0]

    def controller_file(self, folder, security='security = "none"'):
        path = folder / "controller.toml"
        path.write_text(CONTROLLER.format(url=self.url, security=security), encoding="utf-8")
        return path

    def _answer(self):
        for line in self._process.stdout:
            if line.startswith("STATE "):
                return json.loads(line.removeprefix("STATE "))
        raise RuntimeError("node-opcua has stopped")
