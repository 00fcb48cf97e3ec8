"""The manifests against a real API server on loopback. No pod runs, since there is no node."""

import contextlib
import json
import os
import subprocess

import pytest

from tests.deploy.containers import of_kind, render
from tests.harness import free_port, wait_for
from tests.needs import ROOT, program

RESTRICTED = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]


@contextlib.contextmanager
def running(name, folder, **options):
    flags = [f"--{option.replace('_', '-')}={value}" for option, value in options.items()]
    with (
        (folder / f"{name}.log").open("w") as log,
        subprocess.Popen([program(name), *flags], stdout=log, stderr=log) as process,
    ):
        try:
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    key, tokens = folder / "accounts.key", folder / "tokens.csv"
    subprocess.run([program("openssl"), "genrsa", "-out", key], check=True, capture_output=True)
    tokens.write_text("token,admin,1,system:masters\n")
    command = [program("kubectl"), f"--kubeconfig={os.devnull}", f"--cache-dir={folder / 'cache'}"]
    command += [f"--server=https://127.0.0.1:{port}", "--token=token"]
    command += [
        f"--certificate-authority={folder / 'apiserver.crt'}",
    ]

    def call(*words, text=None, check=True):
        result = subprocess.run([*command, *words], input=text, capture_output=True, text=True)
        assert not (check and result.returncode), result.stderr
        return result

    with (
        running(
            "etcd",
            folder,
            data_dir=folder / "etcd",
            listen_client_urls=clients,
            advertise_client_urls=clients,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
        ),
        running(
            "kube-apiserver",
            folder,
            etcd_servers=clients,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=port,
            endpoint_reconciler_type="none",
            cert_dir=folder,
            token_auth_file=tokens,
            authorization_mode="RBAC",
            service_cluster_ip_range="10.0.0.0/24",
            service_account_issuer=f"https://127.0.0.1:{port}",
            service_account_key_file=key,
            service_account_signing_key_file=key,
        ),
    ):
        wait_for(lambda: call("get", "--raw", "/readyz", check=False).stdout == "ok", 90)
        yield call


def pod_of(workload):
    """As its controller would make it."""
    spec, template = workload["spec"], workload["spec"]["template"]
    for claim in (claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", [])):
        volume = {"name": claim, "persistentVolumeClaim": {"claimName": claim}}
        template["spec"].setdefault("volumes", []).append(volume)
    template["metadata"]["name"] = workload["metadata"]["name"]
    return {"apiVersion": "v1", "kind": "Pod", **template}


@pytest.mark.parametrize(
    ("variant", "space"), [("base", "small"), ("overlays/production", "freshrank")]
)
def test_it_is_accepted_and_its_pods_are_admitted_as_restricted(kubectl, variant, space):
    manifests, here = render(variant), f"--namespace={space}"
    if variant == "base":
        kubectl("create", "namespace", space)
        kubectl("label", "namespace", space, *RESTRICTED)
    else:
        kubectl("apply", "-f", ROOT / "k8s" / variant / "namespace.yaml")
    applied = kubectl(
        "apply", here, "--validate=strict", "--warnings-as-errors", "-f-", text=manifests
    )
    assert applied.stdout.count(" created") == manifests.count("\nkind: ")

    kubectl("create", "serviceaccount", "default", here)
    pods = [pod_of(workload) for workload in of_kind(manifests, "Deployment", "StatefulSet")]
    for pod in pods:
        kubectl("create", here, "--warnings-as-errors", "-f-", text=json.dumps(pod))
    assert len(kubectl("get", "pods", here, "-oname").stdout.split()) == 3

    pods[0]["metadata"]["name"] = "lax"
    del pods[0]["spec"]["securityContext"]
    refused = kubectl("create", here, "-f-", text=json.dumps(pods[0]), check=False)
    assert 'violates PodSecurity "restricted' in refused.stderr
