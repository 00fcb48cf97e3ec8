"""Containers as local processes: their own commands, settings and probes, on loopback."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import yaml

from freshrank.models.kernels.cache import cache_root
from tests.harness import environment, free_port
from tests.needs import ROOT, program

ENTRYPOINT = ROOT / "scripts" / "container" / "entrypoint.sh"
PROBE = ROOT / "scripts" / "container" / "probe.py"


def render(folder):
    command = [program("kubectl"), "kustomize", ROOT / "k8s" / folder]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def of_kind(manifests, *kinds):
    return [found for found in yaml.safe_load_all(manifests) if found["kind"] in kinds]


def containers_of(pod):
    """In the order in which they start."""
    return [*pod.get("initContainers", []), *pod["containers"]]


def image_variables():
    """What the Dockerfile's last ENV sets."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    line = [line for line in text.splitlines() if line.startswith("ENV ")][-1]
    return dict(word.split("=", 1) for word in shlex.split(line)[1:] if word[:5] != "PATH=")


def write_program(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class Host:
    """Stands in for the network and the image. Every name is loopback; every port is a free one."""

    def __init__(self, folder, names):
        self.folder, self.containers = folder, []
        self.ports = {8000: free_port(), 6379: free_port()}
        self._addresses = {f"@{name}:6379": f"@127.0.0.1:{self.ports[6379]}" for name in names}
        write_program(folder / "bin" / "freshrank", f'exec "{sys.executable}" -m freshrank "$@"')
        write_program(folder / "bin" / "freshrank-probe", f'exec "{PROBE}" "$@"')
        found = (
            folder / "bin" / "x",
            sys.executable,
            program("redis-server"),
            program("redis-cli"),
        )
        self.path = os.pathsep.join([*(str(Path(p).parent) for p in found), os.environ["PATH"]])

    def local(self, text, mounts):
        """A word of a command, or a variable's value, as it must be here."""
        if text.startswith("/"):
            # The root is read-only, so any path outside a volume is a mistake.
            (mount,) = (path for path in mounts if Path(text).is_relative_to(path))
            (self.folder / mounts[mount]).mkdir(parents=True, exist_ok=True)
            return str(self.folder / mounts[mount] / Path(text).relative_to(mount))
        for there, here in self._addresses.items():
            text = text.replace(there, here)
        ports = {str(there): str(here) for there, here in self.ports.items()}
        return (ports | {"0.0.0.0": "127.0.0.1"}).get(text, text)

    def start(self, name, image, command, variables, mounts):
        """`mounts` gives the name of the volume at each path."""
        ours = image.partition(":")[0].endswith("freshrank")
        if ours:
            variables = image_variables() | {"FRESHRANK_PORT": "8000"} | variables
        env = environment(**{k: self.local(v, mounts) for k, v in variables.items()})
        # Share this machine's kernels, since it has none baked.
        env |= {"NUMBA_CACHE_DIR": str(cache_root()), "PATH": self.path, "PYTHONPATH": str(ROOT)}
        self.containers.append(Container(self, name, env, mounts))
        return self.containers[-1].start([ENTRYPOINT] if ours else [], command)

    def client(self, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        url = f"http://127.0.0.1:{self.ports[8000]}"
        return httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=200)

    def close(self):
        for container in self.containers:
            container.kill()
            print(container.log())


class Container:
    def __init__(self, host, name, env, mounts):
        self.host, self._env, self._mounts = host, env, mounts
        self._log = host.folder / f"{name}.log"

    def _local(self, command):
        return [self.host.local(word, self._mounts) for word in command]

    def start(self, entrypoint, command):
        self._command = [*entrypoint, *self._local(command)]
        return self.restart()

    def restart(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self._env, stdout=log, stderr=log)
        return self

    def succeeds(self, command):
        return not subprocess.run(self._local(command), env=self._env, timeout=30).returncode

    def log(self):
        return self._log.read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.process.poll() is None:
            children = psutil.Process(self.process.pid).children()
            self.process.kill()
            self.process.wait()
            psutil.wait_procs(children, 0.5)  # They end with their supervisor.
