"""A real nginx in front of a service, on loopback."""

import contextlib
import re
import subprocess

import httpx

from tests.harness import free_port, wait_for
from tests.needs import ROOT, program


def manuals_location():
    return re.search(r"```nginx\n(.*?)```", (ROOT / "docs/clients.md").read_text(), re.S)[1]


@contextlib.contextmanager
def nginx(folder, service_url, location):
    port, location = free_port(), location.replace("http://127.0.0.1:8000", service_url)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = " ".join(f"{kind}_temp_path {folder / kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder / 'pid'}; events {{}} "
        f"http {{ access_log off; {scratch} server {{ listen 127.0.0.1:{port}; {location} }} }}"
    )
    command = [program("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            url = f"http://127.0.0.1:{port}"
            wait_for(lambda: httpx.get(f"{url}/healthz", trust_env=False).is_success)
            yield url
        finally:
            process.kill()
