"""A namespace of the tests' own, on the cluster that the user has named."""

import json
import os
import shutil
import subprocess
import time
import uuid

import pytest
import yaml

from tests.deploy.manifests import DEPLOY, SETTINGS

IMAGE = os.environ.get("KEXP_IMAGE", "kexp-dask:test")
# Every pod asks for little, so that a laptop's cluster has room.
SMALL = {"requests": {"cpu": "50m", "memory": "256Mi"}, "limits": {"memory": "2Gi"}}
_PATIENCE_SECONDS = 600


class Namespace:
    def __init__(self, context, folder):
        self.context, self.folder = context, folder
        self.name = f"kexp-test-{uuid.uuid4().hex[:8]}"
        self.command = ["kubectl", f"--context={context}", f"--namespace={self.name}"]

    def __enter__(self):
        self.kubectl("create", "namespace", self.name)
        self.kubectl(
            "label", "namespace", self.name, "pod-security.kubernetes.io/enforce=restricted"
        )
        return self

    def __exit__(self, *error):
        self.kubectl("delete", "namespace", self.name, "--wait=false")

    def kubectl(self, *words, stdin=None, check=True):
        done = subprocess.run([*self.command, *words], input=stdin, capture_output=True)
        if check and done.returncode:
            pytest.fail(f"kubectl {' '.join(words)}: {done.stderr.decode()}")
        return done.stdout

    def get(self, *words):
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def apply(self, resources):
        self.kubectl("apply", "--filename=-", stdin=yaml.safe_dump_all(resources).encode())

    def delete(self, resources):
        words = "delete", "--filename=-", "--ignore-not-found", "--cascade=foreground"
        self.kubectl(*words, stdin=yaml.safe_dump_all(resources).encode())

    def build(self, name, **settings):
        """A folder of deploy/, after a user's edit of settings.yaml, for this namespace."""
        copy = shutil.copytree(DEPLOY, self.folder / uuid.uuid4().hex)
        edited = SETTINGS | {"image": IMAGE} | settings
        (copy / "settings" / "settings.yaml").write_text(yaml.safe_dump(edited))
        resources = list(yaml.safe_load_all(self.kubectl("kustomize", str(copy / name))))
        for each in resources:
            each["metadata"]["namespace"] = self.name
            _shrink(each)
        return resources

    def pods(self, selector, phase="Running"):
        """Their names, but for those that are being deleted."""
        return [
            pod["metadata"]["name"]
            for pod in self.get("pods", f"--selector={selector}")["items"]
            if pod["status"]["phase"] == phase and "deletionTimestamp" not in pod["metadata"]
        ]

    def log(self, pod):
        """Of its latest container."""
        return self.kubectl("logs", pod, check=False).decode()

    def kill(self, pod):
        """With a second's notice, as when a node goes."""
        self.kubectl("delete", "pod", pod, "--grace-period=1", "--wait=false")

    def wait_for(self, what, condition):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not (value := condition()):
            if time.monotonic() > deadline:
                pytest.fail(f"Timed out while waiting for {what}.\n{self.report()}")
            time.sleep(1)
        return value

    def report(self):
        names = [pod["metadata"]["name"] for pod in self.get("pods")["items"]]
        logs = (f"--- {name}\n{self.log(name)[-2000:]}" for name in names)
        return "\n".join([self.kubectl("get", "pods,events").decode()[-6000:], *logs])


def _shrink(part):
    if isinstance(part, dict) and "image" in part:
        part["resources"] = SMALL
    elif isinstance(part, dict | list):
        for each in part.values() if isinstance(part, dict) else part:
            _shrink(each)
