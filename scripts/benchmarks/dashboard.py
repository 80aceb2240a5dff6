"""The dashboard's pages in Chromium, as memory grows."""

import re
import shutil
import sys
from functools import partial
from urllib.parse import urlencode

from replica.lab.cluster import LocalCluster, wait_until
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

_KEY = dict(zip(("namespace", "subject", "predicate"), workload.key(9), strict=True))
_PAGES = {
    "inbox": ({}, ".card"),
    "browse": ({"namespace": workload.NAMESPACE}, ".row"),
    "fact": (_KEY, ".timeline"),
    "search": ({"q": _KEY["subject"]}, ".results"),
    "cluster": ({}, "#audit td"),
}


def run(report: Report, quick: bool) -> None:
    if not (chromium := shutil.which("chromium")):
        report.note("the dashboard", "skipped: it needs Chromium")
        return
    from playwright.sync_api import sync_playwright

    few, many = (100, 200) if quick else (1000, 100_000)
    with rig.cluster_of(["alpha"]) as lesser, rig.cluster_of(["alpha"]) as greater:
        urls = _serve(lesser, few), _serve(greater, many)
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium).new_page()

            def load(url: str, name: str) -> None:
                query, sign_of_life = _PAGES[name]
                page.goto("about:blank")
                page.goto(f"{url}#/{name}?{urlencode(query)}")
                page.wait_for_selector(sign_of_life)

            for name in _PAGES:
                small, large = rig.in_turns([partial(load, name=name)] * (1 if quick else 7), *urls)
                what = f"loading the dashboard's {name} page, at {many:,} claims against {few:,}"
                report.at_most(what, large / small, 2, "times", f"{large:.2f} s")


def _serve(cluster: LocalCluster, size: int) -> str:
    rig.command(cluster, "alpha", "import", workload.write_file(cluster.directory / "claims", size))
    cluster["alpha"].search("everything is indexed")
    home = cluster.home("alpha").path
    cluster.spawn("ui", [sys.executable, "-m", "replica", "--home", home, "ui"])
    return wait_until(lambda: re.search(r"(http\S+/)\n", cluster.log("ui").read_text()), "ui")[1]
