"""docker-compose.yml without containers: its commands and files, moved to free loopback ports and a scratch folder."""

import os
import re
import shlex
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import httpx

from tests.deploy.files import COMPOSE, ROOT, SERVICES, load
from tests.tools import require

ADDRESS = re.compile(r"([\w.-]+):(\d+)\b")
PATIENCE = 180  # seconds


def port_of(name):
    """Inside its container."""
    return SERVICES[name]["ports"][0].rpartition(":")[2]


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.processes = folder, {}
        self.ports = {name: self._free_port() for name in SERVICES}
        self.http = self.enter_context(httpx.Client(trust_env=False, timeout=60))

    def start(self, name, *options):
        service = SERVICES[name]
        command = service["command"]
        words = shlex.split(command) if isinstance(command, str) else command
        program = [sys.executable, "-m", "controller_service"] if "build" in service else [require(name)]
        mounts = dict(self._mount(name, volume) for volume in service.get("volumes", []))
        words = [self._local(name, word) for word in words]
        for inside, outside in mounts.items():
            words = [re.sub(f"(?<![^=]){inside}", lambda _, to=outside: str(to), word) for word in words]
        self.launch(name, [*program, *words, *options])

    def launch(self, name, command):
        environment = {key: value for key, value in os.environ.items() if key != "PLANTMPC_TOKEN"}
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        self.processes[name] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def healthy(self, name):
        _, _, *words = SERVICES[name]["healthcheck"]["test"]
        command = [sys.executable, *(self._local(name, word) for word in words)]
        return subprocess.run(command, capture_output=True, timeout=PATIENCE).returncode == 0

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def get(self, name, path, **options):
        return self.http.get(f"http://127.0.0.1:{self.ports[name]}{path}", **options)

    def query(self, expression):
        """The labels of each series that Prometheus finds."""
        return [series["metric"] for series in self.series(expression, time.time())]

    def series(self, expression, at):
        answer = self.get("prometheus", "/api/v1/query", params={"query": expression, "time": at})
        return answer.raise_for_status().json()["data"]["result"]

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline and all(each.poll() is None for each in self.processes.values()):
            with suppress(httpx.HTTPError):
                if condition():
                    return
            time.sleep(0.2)
        raise AssertionError("\n".join(f"{name}:\n{self.log(name)}" for name in self.processes))

    def _free_port(self):
        holder = self.enter_context(socket.socket())
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform == "linux":  # there it can be kept from other tests, and still be listened on
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        else:
            holder.close()
        return port

    def _local(self, name, text):
        """An address that would not work between the containers fails here, before anything contacts it."""

        def moved(match):
            if text[: match.start()].endswith("page: http://"):  # a link for people, which nothing follows
                return match[0]
            owner = name if match[1] == "0.0.0.0" else match[1]
            assert match[2] == port_of(owner)
            return f"127.0.0.1:{self.ports[owner]}"

        plain = {"0.0.0.0": "127.0.0.1", port_of(name): str(self.ports[name])}
        return plain.get(text) or ADDRESS.sub(moved, text)

    def _mount(self, name, volume):
        source, inside = volume.split(":")[:2]
        outside = self.folder / name / inside.replace("/", "_")
        outside.mkdir(parents=True)
        if source not in COMPOSE["volumes"]:
            for file in filter(lambda path: path.is_file(), (ROOT / source).iterdir()):
                text = file.read_text(encoding="utf-8")
                if file.name == "prometheus.yml":
                    _check_contacts_only_its_targets(load(file))
                    text = re.sub(r"(_interval:) \w+", r"\1 500ms", self._local(name, text))
                (outside / file.name).write_text(text, encoding="utf-8")
        return inside, outside


def _check_contacts_only_its_targets(config):
    assert config.keys() == {"global", "rule_files", "scrape_configs"}
    for job in config["scrape_configs"]:
        assert job.keys() == {"job_name", "static_configs"}
        assert all(ADDRESS.fullmatch(each) for group in job["static_configs"] for each in group["targets"])
