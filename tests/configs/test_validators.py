"""The programs that will read configs/ accept it. scripts/check-configs installs them."""

import subprocess
import sys
from pathlib import Path

import pytest
import trustme

from replica.lab.cluster import free_port
from tests.support.tools import ROOT, need

pytestmark = pytest.mark.long


def said(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    return done.returncode, done.stderr


def test_compose_accepts_its_file():
    assert said(need("docker-compose"), "-f", ROOT / "configs/compose.yaml", "config") == (0, "")


def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "configs/replica.service").read_text()
    (unit := tmp_path / "replica.service").write_text(
        text.replace("/usr/local/bin", str(Path(sys.executable).parent))
    )
    assert said(need("systemd-analyze"), "verify", unit) == (0, "")


def test_a_kubernetes_api_server_accepts_the_manifests_as_restricted_pods(lab, folder):
    kubectl, api, etcd, peers = (
        need("kubectl"),
        free_port(),
        *(f"http://127.0.0.1:{free_port()}" for _ in "ab"),
    )
    storage = f"--data-dir={folder}/etcd --listen-client-urls={etcd} "
    storage += f"--advertise-client-urls={etcd} --listen-peer-urls={peers}"
    lab.spawn("etcd", [need("etcd"), *storage.split()])
    trustme.CA().private_key_pem.write_to_path(key := folder / "accounts.key")
    (folder / "users").write_text("secret,admin,1,system:masters\n")
    flags = (
        f"--etcd-servers={etcd} --cert-dir={folder} --bind-address=127.0.0.1 --secure-port={api} "
        f"--token-auth-file={folder}/users --service-account-key-file={key} "
        "--service-account-issuer=test "
        f"--service-account-signing-key-file={key} --service-cluster-ip-range=10.0.0.0/24 "
        "--advertise-address=127.0.0.1 --endpoint-reconciler-type=none"
    )
    lab.spawn("api", [need("kube-apiserver"), *flags.split()])
    client = (
        kubectl,
        f"--server=https://127.0.0.1:{api}",
        "--token=secret",
        "--insecure-skip-tls-verify",
        f"--cache-dir={folder}",
        "--kubeconfig=/dev/null",
    )
    strict = "label", "namespace", "default", "pod-security.kubernetes.io/warn=restricted"
    lab.wait_for("api", lambda: said(*client, *strict)[0] == 0)
    apply = *client, "apply", "--dry-run=server", "--validate=strict", "--warnings-as-errors", "-f"
    assert said(*apply, ROOT / "configs/kubernetes") == (0, "")
    wrong = (
        (ROOT / "configs/kubernetes/fleet.yaml").read_text().replace("livenessProbe", "liveProbe")
    )
    assert "liveProbe" in said(*apply, "-", input=wrong)[1]
    lab.stop("api")
