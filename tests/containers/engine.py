"""The manifests' containers under Docker or Podman, on this machine's loopback."""

import os
import re
import shlex
import subprocess
import uuid

from dask.utils import parse_bytes

from tests.deploy.site import Site
from tests.processes import Process

ENGINE = shlex.split(os.environ.get("KEXP_CONTAINER_ENGINE", "docker"))
IMAGE = os.environ.get("KEXP_IMAGE", "kexp-dask:test")
RUN_FLAGS = shlex.split(os.environ.get("KEXP_RUN_FLAGS", ""))


def flags_of_service(service, data):
    """Compose's settings as options of `run`."""
    flags = ["--user", re.sub(r"\$\{\w+:-(.*)\}", r"\1", service["user"])]
    flags += ["--read-only"] * service["read_only"]
    flags += [f"--cap-drop={each}" for each in service["cap_drop"]]
    flags += [f"--security-opt={each.removesuffix(':true')}" for each in service["security_opt"]]
    flags += ["--volume=" + re.sub(r"\$\{.*\}", str(data), each) for each in service["volumes"]]
    if "deploy" in service:
        flags += ["--memory", service["deploy"]["resources"]["limits"]["memory"]]
    return flags


def flags_of_pod(pod):
    """Kubernetes' settings as options of `run`."""
    (container,) = pod["containers"]
    who, allowed = pod["securityContext"], container["securityContext"]
    flags = ["--user", f"{who['runAsUser']}:{who['runAsGroup']}"]
    flags += ["--read-only"] * allowed["readOnlyRootFilesystem"]
    flags += [f"--cap-drop={each}" for each in allowed["capabilities"]["drop"]]
    flags += ["--security-opt=no-new-privileges"] * (not allowed["allowPrivilegeEscalation"])
    flags += [f"--volume={each['mountPath']}" for each in container["volumeMounts"]]
    return [*flags, f"--memory={parse_bytes(container['resources']['limits']['memory'])}"]


class ContainerSite(Site):
    """Each command gets a container. Only its addresses and its bucket are replaced."""

    def __init__(self, folder):
        super().__init__(folder)
        del self.replacements[r"/data(?=/)"]
        self._prefix = f"kexp-test-{uuid.uuid4().hex[:8]}-"

    def run(self, name, words, flags, env=None):
        """The engine's process, which ends when the container does."""
        variables = [f"--env={key}={value}" for key, value in (env or {}).items()]
        command = [*ENGINE, "run", f"--name={self._prefix}{name}", "--network=host", *RUN_FLAGS]
        command += [*flags, *variables, IMAGE, *self.local(words)]
        process = self.enter_context(Process(command, self.folder / f"{name}.log"))
        self.callback(self._remove, name)
        return process

    def kill(self, name):
        subprocess.run([*ENGINE, "kill", self._prefix + name], check=True, capture_output=True)

    def output_in(self, name, *words):
        command = [*ENGINE, "exec", self._prefix + name, *self.local(words)]
        return subprocess.check_output(command, text=True)

    def _remove(self, name):
        for action in (["kill"], ["rm", "--force", "--volumes"]):
            subprocess.run([*ENGINE, *action, self._prefix + name], capture_output=True)
