"""Real Prometheus and node_exporter."""

import json
import re
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import yaml

from replica.lab.cluster import free_port, wait_until
from tests.support.tools import ROOT, need, run

RULES = ROOT / "configs/alerts.yaml"


def fetch(port, path):
    with (
        suppress(OSError),
        build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}") as answer,
    ):
        return answer.read().decode()
    return ""


def test_prometheus_scrapes_with_a_token_and_evaluates_the_rules(lab, daemon, folder):
    target, port = f"127.0.0.1:{free_port()}", free_port()
    lab.stop("alpha")
    lab.start("alpha", REPLICA_LISTEN=target)
    (folder / "metrics.token").write_text(
        daemon.create_token("prometheus", metrics=True).token + "\n"
    )
    printed = re.search(r"(?ms)^```yaml\n(.*?)^```", (ROOT / "docs/fleet.md").read_text())[1]
    settings = yaml.safe_load(printed) | {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"}
    }
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    (folder / "prometheus.yaml").write_text(json.dumps(settings))
    (folder / "alerts.yaml").symlink_to(RULES)
    flags = f"--config.file={folder}/prometheus.yaml --storage.tsdb.path={folder}/tsdb"
    lab.spawn(
        "prometheus", [need("prometheus"), *flags.split(), f"--web.listen-address=127.0.0.1:{port}"]
    )
    wanted = set(re.findall(r"\breplica_\w+", RULES.read_text()))

    def has_them_all():
        return wanted <= set(re.findall(r"\w+", fetch(port, "/api/v1/label/__name__/values")))

    wait_until(has_them_all, "every metric that a rule names")
    wait_until(
        lambda: '"ReplicaHasNoBroker","instance"' in fetch(port, "/api/v1/alerts"), "an alert"
    )
    (group,) = json.loads(fetch(port, "/api/v1/rules"))["data"]["groups"]
    assert [rule["health"] for rule in group["rules"]] == ["ok"] * RULES.read_text().count(
        "- alert"
    )


def test_node_exporter_takes_the_textfile(lab, daemon, folder):
    run("metrics", "--textfile", folder / "replica.prom", home=lab.home("alpha").path)
    flags = (
        f"--collector.disable-defaults --collector.textfile --collector.textfile.directory={folder}"
    )
    listen = f"--web.listen-address=127.0.0.1:{(port := free_port())}"
    lab.spawn("exporter", [need("prometheus-node-exporter"), *flags.split(), listen])
    scraped = wait_until(lambda: fetch(port, "/metrics"), "node_exporter")
    assert ("replica_healthy 1" in scraped, "node_textfile_scrape_error 0" in scraped) == (
        True,
        True,
    )
    assert "level=error" not in lab.log("exporter").read_text()
