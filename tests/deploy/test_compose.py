import json
import re

import pytest

from tests.deploy.files import COMPOSE, DEPLOY, ROOT, SERVICES, load, stages, tool
from tests.deploy.stack import port_of

PINNED = re.compile(r"[a-z]+(/[a-z]+)?:v?\d+\.\d+\.\d+(-[a-z-]+)?")


def test_compose_accepts_the_file():
    assert set(tool("docker-compose", "config", "--services", cwd=ROOT).stdout.split()) == SERVICES.keys()


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_checked_and_kept_to_this_machine(name):
    service = SERVICES[name]
    assert service.get("build") == "." or PINNED.fullmatch(service["image"])
    assert service["healthcheck"]["test"]
    assert service["ports"] == [f"127.0.0.1:{port_of(name)}:{port_of(name)}"]
    if "command" in service:  # on its own loopback, no other container would reach it
        assert "0.0.0.0" in str(service["command"])
    for source, _, *mode in (volume.split(":") for volume in service.get("volumes", [])):
        assert source in COMPOSE["volumes"] or ((ROOT / source).is_dir() and mode == ["ro"])


def test_each_data_folder_has_a_volume_of_its_own():
    sources = [each.split(":")[0] for service in SERVICES.values() for each in service.get("volumes", [])]
    assert sorted(each for each in sources if not each.startswith(".")) == sorted(COMPOSE["volumes"])


def test_there_is_no_built_in_password():
    assert SERVICES["pm6"]["environment"] == SERVICES["wood-berry"]["environment"] == ["PLANTMPC_TOKEN"]
    grafana = SERVICES["grafana"]["environment"]
    assert grafana["GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION"] == "true"  # or it is admin, admin
    assert grafana["GF_AUTH_ANONYMOUS_ORG_ROLE"] == "Viewer"


def test_grafana_is_pointed_at_prometheus_and_the_dashboard():
    grafana, provisioning = SERVICES["grafana"], DEPLOY / "grafana/provisioning"
    mounts = {each.split(":")[1]: ROOT / each.split(":")[0] for each in grafana["volumes"]}
    (source,) = load(provisioning / "datasources/prometheus.yml")["datasources"]
    assert source["url"] == f"http://prometheus:{port_of('prometheus')}"
    folder = load(provisioning / "dashboards/plantmpc.yml")["providers"][0]["options"]["path"]
    dashboards = [f"{folder}/{file.name}" for file in mounts[folder].iterdir()]
    assert grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"] in dashboards


def test_hadolint_accepts_the_dockerfile():
    assert not tool("hadolint", "--failure-threshold", "style", ROOT / "Dockerfile").stdout


def test_the_image_is_pinned_and_not_root():
    build, final = map(dict, stages())
    assert PINNED.fullmatch(final["FROM"]) and build["FROM"] == f"{final['FROM']} AS build"
    assert int(final["USER"].split(":")[0]) > 0
    assert json.loads(final["ENTRYPOINT"]) == ["plantmpc"]


def test_the_build_is_sent_what_it_copies_and_no_more():
    copied = {name for word, text in stages()[0] if word == "COPY" for name in text.split()[:-1]}
    patterns = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in patterns
    assert {line[1:] for line in patterns if line.startswith("!")} == copied
