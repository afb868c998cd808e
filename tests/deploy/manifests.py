"""The files in deploy/, parsed."""

from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"


def documents(path):
    return list(yaml.safe_load_all((DEPLOY / path).read_text()))


(COMPOSE,) = documents("compose.yaml")
(SETTINGS,) = documents("settings/settings.yaml")
(KUSTOMIZATION,) = documents("kubernetes/kustomization.yaml")
KUBERNETES = [
    each for name in KUSTOMIZATION["resources"] for each in documents(f"kubernetes/{name}")
]
OPERATOR_POLICY, DASK_JOB = documents("operator/daskjob.yaml")

TEMPLATES = [each["spec"]["template"] for each in KUBERNETES if "template" in each["spec"]]
_CLUSTER = DASK_JOB["spec"]["cluster"]["spec"]
PODS = {
    "kubernetes": [template["spec"] for template in TEMPLATES],
    "operator": [
        part["spec"]
        for part in (_CLUSTER["scheduler"], _CLUSTER["worker"], DASK_JOB["spec"]["job"])
    ],
}


def containers(deployment):
    """The scheduler's, the worker's and the fit's, by those names."""
    return {each["name"]: each for pod in PODS[deployment] for each in pod["containers"]}
