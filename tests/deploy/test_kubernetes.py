import json
import os
from importlib.metadata import version

import pytest
import yaml

from controller_service.config import load_config
from controller_service.opcua.security.certificates import Certificates
from tests.deploy.files import DEPLOY, load, stages, tool

FOLDER = DEPLOY / "kubernetes"


@pytest.fixture(scope="module")
def text():
    return tool("kubectl", "kustomize", FOLDER / "overlays/column", env={"KUBECONFIG": os.devnull}).stdout


@pytest.fixture
def made(text):
    return {each["kind"]: each for each in yaml.safe_load_all(text)}


@pytest.fixture
def pod(made):
    return made["StatefulSet"]["spec"]["template"]


def test_the_manifests_fit_the_strict_schemas(text, made, tmp_path):
    (tmp_path / "all.yaml").write_text(text)
    assert tool("kubernetes-validate", "--strict", tmp_path / "all.yaml").stdout.count("passed") == len(made)


def test_there_cannot_be_two_writers(made, pod):
    claim = made["PersistentVolumeClaim"]
    assert made["StatefulSet"]["spec"]["replicas"] == 1
    assert claim["spec"]["accessModes"] == ["ReadWriteOncePod"]
    volume = {"name": "data", "persistentVolumeClaim": {"claimName": claim["metadata"]["name"]}}
    assert volume in pod["spec"]["volumes"]


def test_the_pod_runs_this_version_as_the_image_does(pod):
    (container,), image = pod["spec"]["containers"], dict(stages()[-1])
    assert container["image"] == f"plantmpc:{version('plantmpc')}"
    assert container["args"] == json.loads(image["CMD"])
    assert "{runAsUser}:{runAsGroup}".format(**pod["spec"]["securityContext"]) == image["USER"]
    assert container["ports"] == [{"name": "http", "containerPort": int(image["EXPOSE"])}]


def test_a_lost_link_neither_restarts_nor_hides_the_controller(made, pod):
    (container,) = pod["spec"]["containers"]
    assert {container[probe]["httpGet"]["path"] for probe in ("startupProbe", "livenessProbe")} == {
        "/healthz"
    }
    assert made["Service"]["spec"]["publishNotReadyAddresses"]


def test_the_pod_monitor_finds_the_pod_under_the_alerts_job_name(pod):
    monitor, labels = load(FOLDER / "podmonitor.yaml")["spec"], pod["metadata"]["labels"]
    assert monitor["selector"]["matchLabels"].items() <= labels.items()
    assert labels[monitor["jobLabel"]] == "plantmpc"


def test_the_secret_lands_where_the_controller_file_looks(made, pod, tmp_path):
    files, secret = pod["spec"]["volumes"][0]["projected"]["sources"]
    assert files["configMap"]["name"] == made["ConfigMap"]["metadata"]["name"]
    # The kubelet links each file into a folder that it deletes when a secret changes.
    (tmp_path / "..data").mkdir()
    (tmp_path / "..data/controller.toml").write_text(made["ConfigMap"]["data"]["controller.toml"])
    (tmp_path / "controller.toml").symlink_to("..data/controller.toml")
    folder = Certificates(load_config(tmp_path / "controller.toml").opcua.certificates)
    mounted = [tmp_path / item["path"] for item in secret["secret"]["items"]]
    assert mounted == [folder.certificate_file, folder.key_file, folder.trusted / "server.der"]
