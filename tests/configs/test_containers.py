"""The commands and variables of the container files, run as processes.

Only paths, ports and the broker's address are changed. Where the system allows a mount namespace,
everything but the test's own folder is read-only.
"""

import json
import os
import re
import shutil
import ssl
import subprocess
import sys
import tomllib
from contextlib import suppress
from functools import cache
from pathlib import Path
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

import pytest
import trustme
import yaml

from replica import Client
from replica.lab.cluster import free_port, wait_until
from tests.support import brokers
from tests.support.tools import KEY, ROOT, run

DOCKERFILE = (ROOT / "configs/Dockerfile").read_text()
READ_ONLY = [
    "unshare",
    "--mount",
    "sh",
    "-ec",
    'mount --bind "$0" "$0"; mount -o remount,bind,ro /; exec "$@"',
]


def instruction(name):
    return json.loads(re.search(rf"(?m)^{name}.*?(\[.*\])", DOCKERFILE)[1])


@cache
def can_mount():
    return (
        bool(shutil.which("unshare"))
        and not subprocess.run(
            [*READ_ONLY, "/tmp", "true"], capture_output=True, check=False
        ).returncode
    )


class Container:
    def __init__(self, lab, name, variables):
        self.lab, self.name, self.root, self.port = lab, name, lab.directory / name, free_port()
        image = dict(re.findall(r"(\w+)=(\S+)", " ".join(re.findall(r"(?m)^ENV (.*)", DOCKERFILE))))
        moved = {"0.0.0.0:8420": f"127.0.0.1:{self.port}", "mqtt://mosquitto:1883": lab.broker.url}
        moved["10001"] = str(os.getegid())
        self.env = {
            k: f"{self.root}{v}" if v[0] == "/" else moved.get(v, v)
            for k, v in (image | variables).items()
        }
        self.env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        for folder in ("data", "run/replica"):
            (self.root / folder).mkdir(parents=True)

    def mount(self, variable, content):
        (path := Path(self.env[variable])).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)

    def start(self):
        wrapper = [*READ_ONLY, self.root] * can_mount()
        self.lab.spawn(
            self.name, [*wrapper, *instruction("ENTRYPOINT"), *instruction("CMD")], **self.env
        )

    def exec(self, *command):
        done = subprocess.run(command, env=self.env, capture_output=True, text=True, check=False)
        return None if done.returncode else done.stdout

    def wait(self, probe):
        self.lab.wait_for(self.name, lambda: self.exec(*probe))


@pytest.fixture
def broker(lab):
    port = free_port()
    brokers.start_mosquitto(
        lab, "mosquitto-compose.conf", port, {"listener 1883": f"listener {port} 127.0.0.1"}
    )
    lab.use_broker(f"mqtt://127.0.0.1:{port}")


def test_the_image_copies_all_that_the_package_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {
        "pyproject.toml",
        project["project"]["readme"],
        *project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"],
    }
    copied = {
        name for line in re.findall(r"(?m)^COPY (\w.*) \S+$", DOCKERFILE) for name in line.split()
    }
    assert (
        needed
        == copied
        == set(re.findall(r"!(.*)", (ROOT / "configs/Dockerfile.dockerignore").read_text()))
    )


def test_the_compose_project_forms_a_cluster_and_survives_a_lost_volume(lab, broker):
    services = yaml.safe_load((ROOT / "configs/compose.yaml").read_text())["services"]
    alpha, *others = (
        Container(lab, n, s["environment"]) for n, s in services.items() if n != "mosquitto"
    )
    alpha.start()
    alpha.wait(healthy := instruction("HEALTHCHECK"))
    invitation = alpha.exec("replica", "invite", "--uses", "2", "--expires", "365d")
    for one in others:
        one.mount("REPLICA_JOIN_FILE", invitation)
        one.start()
    for one in others:
        one.wait(healthy)
    token = (bravo := others[0]).exec(
        "replica", "token", "create", "planner", "--namespace", KEY[0]
    )
    remote = {"REPLICA_URL": f"http://127.0.0.1:{bravo.port}", "REPLICA_TOKEN": token}
    run("claim", *KEY, "monday", "--wait-for", 2, env=os.environ | remote)
    lab.stop("alpha", "bravo")
    shutil.rmtree(bravo.root / "data/home")
    for one in (bravo, alpha):
        one.start()
    bravo.wait(healthy)
    (claim,) = json.loads(bravo.exec("replica", "get", *KEY, "--json"))["claims"]
    assert (claim["author"][:6], claim["provenance"]) == ("bravo~", {"agent": "planner"})
    for name in ("alpha", "bravo"):
        assert all(map(json.loads, (log := lab.log(name).read_text()).splitlines()))
        assert (token.strip() in log, invitation.strip() in log) == (False, False)


def pod(lab, file):
    manifests = [
        m
        for path in (ROOT / "configs/kubernetes").glob("*")
        for m in yaml.safe_load_all(path.read_text())
    ]
    (shared,) = (m["data"] for m in manifests if m["kind"] == "ConfigMap")
    *_, workload = yaml.safe_load_all((ROOT / "configs/kubernetes" / file).read_text())
    spec, name = workload["spec"]["template"]["spec"], workload["metadata"]["name"] + "-0"
    (container, *_) = spec.get("initContainers") or spec["containers"]
    variables = {variable["name"]: variable.get("value", name) for variable in container["env"]}
    mounts = tuple(mount["mountPath"] + "/" for mount in container["volumeMounts"])
    assert all(value.startswith(mounts) for value in variables.values() if value[0] == "/")
    return Container(lab, name, shared | variables), container


def test_the_kubernetes_pods_pass_their_probes(lab, broker, folder):
    (admin, of_admin), (fleet, of_fleet), (sidecar, of_sidecar) = (
        pod(lab, f"{name}.yaml") for name in ("admin", "fleet", "sidecar")
    )
    admin.start()
    admin.wait(of_admin["readinessProbe"]["exec"]["command"])
    fleet.mount("REPLICA_JOIN_FILE", admin.exec("replica", "invite", "--uses", "50"))
    sidecar.mount(
        "REPLICA_JOIN_FILE", admin.exec("replica", "invite", "--uses", "50", "--ephemeral", "1h")
    )
    lab.stop(admin.name)
    issued = (authority := trustme.CA()).issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    fleet.mount("REPLICA_TLS_CERT", issued.cert_chain_pems[0].bytes().decode())
    fleet.mount("REPLICA_TLS_KEY", issued.private_key_pem.bytes().decode())
    token = run("token", "create", "planner", "--file", folder / "tokens.jsonl").stdout
    fleet.mount("REPLICA_TOKENS_FILE", (folder / "tokens.jsonl").read_text())
    url, trusting = (
        f"https://127.0.0.1:{fleet.port}",
        ssl.create_default_context(cafile=folder / "ca.pem"),
    )

    def passes(probe):
        with suppress(OSError):
            return (
                build_opener(ProxyHandler({}), HTTPSHandler(context=trusting))
                .open(url + of_fleet[probe]["httpGet"]["path"])
                .read()
            )

    fleet.start()
    wait_until(lambda: passes("livenessProbe"), "the pod to be live")
    assert not passes("readinessProbe")
    admin.start()
    sidecar.start()
    wait_until(lambda: passes("readinessProbe"), "the pod to be ready")
    sidecar.wait(of_sidecar["startupProbe"]["exec"]["command"])
    with Client(url=url, token=token, ca_file=folder / "ca.pem") as remote:
        remote.claim(*KEY, "monday", wait_for=2, timeout=60)
    with Client(socket=sidecar.env["REPLICA_SOCKET"]) as agent:
        assert agent.get(*KEY).claims[0].author == "replica-0"
