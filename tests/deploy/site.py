"""Where the manifests' commands run: on this machine's loopback."""

import re
import urllib.request
from contextlib import ExitStack

import psutil

from tests.processes import LOOPBACK, Process, free_port, is_listening, listening_hosts, wait_until


class Site(ExitStack):
    """Runs commands with only their addresses and paths replaced."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.ports = {port: free_port() for port in (8786, 8787, 8788)}
        self.address = f"tcp://{LOOPBACK}:{self.ports[8786]}"
        self.replacements = {
            r"(?<=[:=])878[678]\b": lambda port: str(self.ports[int(port[0])]),
            r"0\.0\.0\.0|\$\(POD_IP\)|(?<=://)(kexp-)?scheduler": LOOPBACK,
            r"eth0": next(name for name in psutil.net_if_addrs() if name.startswith("lo")),
            r"/data(?=/)": str(folder),
            r"\$\(DASK_WORKER_NAME\)": "worker-0",
        }

    def local(self, words):
        for pattern, replacement in self.replacements.items():
            words = [re.sub(pattern, replacement, word) for word in words]
        return words

    def start(self, name, words, env=None):
        command = self.local(words)
        assert not re.search(r"0\.0\.0\.0|my-bucket|\$", " ".join(command))
        log = self.folder / f"{name}.log"
        return self.enter_context(Process(command, log, env, self.folder))

    def start_cluster(self, parts, env=None):
        """The scheduler and one worker, once they answer their probes."""
        for name in ("scheduler", "worker"):
            process = self.start(name, parts[name]["args"], env if name == "worker" else None)
            ports = {each["name"]: each["containerPort"] for each in parts[name]["ports"]}
            for probe in ("readinessProbe", "livenessProbe"):
                request = parts[name][probe]["httpGet"]
                port = self.ports[ports[request["port"]]]
                assert status_of(port, request["path"], process) == 200
            assert listening_hosts(process) == {LOOPBACK}


def status_of(port, path, process):
    wait_until(lambda: is_listening(port), process)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(f"http://{LOOPBACK}:{port}{path}").status


def finish(process):
    assert process.wait(240) == 0, process.output()
    return process.output()
