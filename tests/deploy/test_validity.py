"""What can be checked without a container engine or a cluster."""

import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import compose_spec
import jsonschema
import kubernetes_validate
import pytest
import yaml

from kexp_dask import __version__
from tests.deploy.manifests import (
    COMPOSE,
    DASK_JOB,
    DEPLOY,
    KUBERNETES,
    OPERATOR_POLICY,
    PODS,
    SETTINGS,
    TEMPLATES,
    containers,
)

KUBERNETES_VERSION = "1.33"
NO_CLUSTER = os.environ | {"KUBECONFIG": os.devnull}


def validate(resource):
    kubernetes_validate.validate(resource, KUBERNETES_VERSION, strict=True)


def test_the_resources_match_kubernetes_schemas():
    operators_pods = [{"apiVersion": "v1", "kind": "Pod", "spec": pod} for pod in PODS["operator"]]
    for resource in (*KUBERNETES, OPERATOR_POLICY, *operators_pods):
        validate(resource)
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(OPERATOR_POLICY | {"spec": OPERATOR_POLICY["spec"] | {"ingres": []}})


def test_the_dask_job_matches_the_operators_definition():
    files = importlib.metadata.files("dask-kubernetes")
    (file,) = [each for each in files if each.match("crds/daskjob.yaml")]
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert DASK_JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    validator = jsonschema.Draft4Validator(version["schema"]["openAPIV3Schema"])
    validator.validate(DASK_JOB)
    assert not validator.is_valid(DASK_JOB | {"spec": DASK_JOB["spec"] | {"job": {"spec": {}}}})


def built(folder):
    if not shutil.which("kubectl"):
        pytest.skip("needs kubectl, but no cluster")
    command = ["kubectl", "kustomize", folder]
    resources = list(yaml.safe_load_all(subprocess.check_output(command, env=NO_CLUSTER)))
    assert {each["metadata"].pop("namespace") for each in resources} == {"kexp"}
    return resources


def by_name(resources):
    return {(each["kind"], each["metadata"]["name"]): each for each in resources}


def test_the_settings_are_those_of_the_manifests_and_the_laptops_are_valid():
    assert by_name(built(DEPLOY / "kubernetes")) == by_name(KUBERNETES)
    assert by_name(built(DEPLOY / "operator")) == by_name([OPERATOR_POLICY, DASK_JOB])
    for resource in built(DEPLOY / "laptop"):
        validate(resource)


@pytest.mark.parametrize("deployment", PODS)
def test_one_file_sets_the_image_the_command_and_the_workers(tmp_path, deployment):
    copy = shutil.copytree(DEPLOY, tmp_path / "deploy")
    workers = {"count": 7, "threads": "3", "memory": "5Gi"}
    edited = SETTINGS | {"image": "mine:1", "args": ["kexp", "map"], "workers": workers}
    (copy / "settings" / "settings.yaml").write_text(yaml.safe_dump(edited))
    text = json.dumps(built(copy / deployment))
    assert re.findall(r'"image": "(.*?)"', text) == ["mine:1"] * 3
    assert text.count('"args": ["kexp", "map"]') == text.count('"replicas": 7') == 1
    assert '"--no-nanny", "--nthreads=3", "--memory-limit=5Gi"]' in text
    assert '{"limits": {"memory": "5Gi"}, "requests": {"cpu": "3", "memory": "5Gi"}}' in text


def test_the_compose_file_matches_its_specification():
    with_defaults = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", yaml.safe_dump(COMPOSE))
    compose_spec.PyCompose.from_yaml(with_defaults)
    with pytest.raises(ValueError, match="readonly"):
        compose_spec.PyCompose.from_yaml(with_defaults.replace("read_only", "readonly"))


def test_the_dockerfile_passes_hadolint_and_copies_what_is_there():
    subprocess.run([Path(sys.executable).with_name("hadolint"), DEPLOY / "Dockerfile"], check=True)
    lines = re.findall(r"^COPY (?!--from)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    copied = set(" ".join(lines).split())
    assert copied == set(
        re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M)
    )
    assert all((DEPLOY.parent / path).exists() for path in copied)


@pytest.mark.parametrize("deployment", PODS)
def test_pods_are_restricted_and_bounded(deployment):
    for pod in PODS[deployment]:
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod["automountServiceAccountToken"] is False
        for container in pod["containers"]:
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
    worker = containers(deployment)["worker"]
    options = dict(word.split("=") for word in worker["args"] if "=" in word)
    assert options["--memory-limit"] == worker["resources"]["limits"]["memory"]
    assert options["--nthreads"] == worker["resources"]["requests"]["cpu"]


def test_nothing_is_exposed():
    specs = {each["kind"]: each["spec"] for each in KUBERNETES}
    assert specs["Service"]["type"] == "ClusterIP"
    assert DASK_JOB["spec"]["cluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert not any("ports" in service for service in COMPOSE["services"].values())

    def selected(labels):
        pods = [each for each in TEMPLATES if labels.items() <= each["metadata"]["labels"].items()]
        return [pod["spec"]["containers"][0]["name"] for pod in pods]

    policy = specs["NetworkPolicy"]
    assert selected(policy["podSelector"]["matchLabels"]) == ["scheduler", "worker", "fit"]
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}]}]
    assert selected(specs["Service"]["selector"]) == ["scheduler"]


def test_every_image_is_this_version():
    every = [
        *COMPOSE["services"].values(),
        *(each for name in PODS for each in containers(name).values()),
    ]
    assert {each["image"] for each in every} == {f"kexp-dask:{__version__}"}
    assert SETTINGS["image"] == f"kexp-dask:{__version__}"
