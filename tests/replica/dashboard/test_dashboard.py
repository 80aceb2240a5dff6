"""`replica ui` in headless Chromium. With --basetemp, the screenshots can be looked at."""

import json
import re
import signal
import subprocess
import tarfile
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from crypto.envelope import sign
from crypto.ids import from_text
from crypto.keys import SecretKey
from replica.lab.cluster import wait_until
from replica.lab.inspection import offer
from tests.support.texts import HIDDEN, WHOLE, is_shown
from tests.support.tools import KEY, REPLICA, need, run

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;</b>\u202e'
SHOWN = MARKUP.replace("\u202e", "\\u202e")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


_AXE = "axe-core@4.14.1"


def start_ui(lab, *options, name="ui"):
    lab.log(name).write_text("")
    lab.spawn(name, [*REPLICA, "--home", lab.home("alpha").path, "ui", *options])
    found = wait_until(lambda: re.search(r"(http\S+/)\n", lab.log(name).read_text()), "the page")
    return found[1]


@pytest.fixture
def url(lab, pair):
    return start_ui(lab)


@pytest.fixture
def axe(tmp_path):
    """The accessibility checker's source, from its makers' package."""
    packed = subprocess.check_output(
        [need("npm"), "pack", "--silent", _AXE], cwd=tmp_path, text=True
    )
    with tarfile.open(tmp_path / packed.strip()) as package:
        return package.extractfile("package/axe.min.js").read().decode()


def visit(page, name, **query):
    page.goto(f"{page.url.partition('#')[0]}#/{name}?{urlencode(query)}")


def named(key):
    return dict(zip(("namespace", "subject", "predicate"), key, strict=True))


def fill_with_everything(alpha, bravo):
    """A conflict, a pair of suspects, a stale conclusion two deep, and facts that form a path."""
    cited = alpha.evidence("ops", "deploy/values.yaml", {"quality": "verified"}).evidence_id
    alpha.claim(
        "ops", "cache", "size", "2 GB", evidence_ids=[cited], provenance={"agent": "planner"}
    )
    bravo.claim("ops", "cache", "size", "8 GB", provenance={"agent": "reviewer"}, wait_for=1)
    alpha.claim("ops", "team", "note", "The team deploys the billing service on Fridays")
    bravo.claim(
        "ops", "team", "note", "The team deploys the billing service on Mondays", wait_for=1
    )
    port, host = (
        alpha.claim("ops", "api", *said).claim_id for said in (("port", 8080), ("host", "a"))
    )
    address = alpha.claim("ops", "api", "url", "a:8080", derived_from=[port, host]).claim_id
    alpha.claim("ops", "firewall", "allows", 8080, derived_from=[address])
    alpha.correct("ops", "api", "port", 9090, "read the config")
    alpha.claim("ops", "billing", "owner", "Payments")
    alpha.claim("ops", "payments", "lead", "on-call")


@pytest.fixture
def page(url, tmp_path):
    browser_path, faults, requests = need("chromium"), [], []
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=_OFFLINE)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
        page.screenshot(path=tmp_path / "page.png", full_page=True)
        browser.close()
    assert not faults
    assert all(requested.startswith(url) for requested in requests)


def test_a_conflict_appears_live_and_is_settled_in_a_click(lab, pair, page):
    alpha, bravo = pair
    unshown = alpha.claim(*KEY, "later", valid_from="2999-01-01T00:00:00Z")
    alpha.claim(*KEY, 2**63)
    bravo.claim(*KEY, 2**63 + 1)
    expect(page.locator(".candidate .value")).to_have_text([str(2**63), str(2**63 + 1)])
    page.get_by_label("Reason").fill("counted again")
    for value in "ab":
        bravo.claim("zoo", "x", "is", value)
    expect(page.locator(".card")).to_have_count(2)
    page.get_by_role("button", name="Keep this").nth(1).click()
    expect(page.locator(".card")).to_have_count(1)
    page.get_by_role("button", name="Takes many values").click()
    expect(page.locator("main")).to_contain_text("Nothing to settle")
    page.get_by_role("button", name="Undo").click()
    expect(page.locator(".card")).to_have_count(1)
    visit(page, "fact", **named(KEY))
    expect(page.locator(".timeline .retraction")).to_contain_text("counted again")
    assert alpha.get(*KEY).values == (2**63 + 1,)
    assert alpha.get(*KEY, valid_at="2999-01-01T00:00:00Z").claims[0].claim_id == unshown.claim_id
    alpha.claim(*KEY, " ".join([*HIDDEN, *WHOLE]))
    expect(page.locator(".timeline")).to_contain_text("pay\\u200bpal")
    assert is_shown(page.locator("main").text_content())
    page.get_by_role("link", name="Cluster").click()
    expect(page.locator("#peers svg")).to_contain_text("in sync")
    bravo.set_online(False)
    expect(page.locator("#peers svg")).to_contain_text("away")
    lab.stop("alpha", how=signal.SIGKILL)
    expect(page.locator("#health")).to_have_text("not answering")
    lab.start("alpha")
    expect(page.locator("#health")).to_have_text("healthy")


def test_the_whole_inbox_is_settled_from_the_keyboard(pair, page):
    fill_with_everything(alpha := pair[0], pair[1])
    kinds = page.locator(".card h2 .tag")
    expect(kinds).to_have_text(["conflict", "suspect", "stale", "stale"])
    expect(page.locator(".card").last.locator(".ground.bad")).to_contain_text("8080retracted")
    for keys, left in (
        ("jjx", ["conflict", "dispute", "stale", "stale"]),
        ("k2", ["dispute", "stale", "stale"]),
        ("1", ["stale", "stale"]),
        ("w", ["stale"]),
        ("h", []),
    ):
        for key in keys:
            page.keyboard.press(key)
        expect(kinds).to_have_text(left)
    facts = (
        alpha.get("ops", *key)
        for key in (("cache", "size"), ("api", "url"), ("firewall", "allows"))
    )
    assert [fact.values for fact in facts] == [("8 GB",), (), (8080,)]
    assert len(alpha.get("ops", "team", "note").values) == 1
    page.keyboard.press("/")
    page.keyboard.type("who is the lead of the owner of billing?")
    page.get_by_role("button", name="Ask").click()
    expect(page.locator(".results .value").first).to_have_text('"on-call"')


def test_every_page_is_accessible_and_fits_a_phone_in_both_themes(lab, pair, page, axe, tmp_path):
    fill_with_everything(*pair)
    run("join", pair[0].invite(reads=["ops"]).token, "--name", "edge", home=lab.home("edge").path)
    page.evaluate(axe)
    pages = {
        "inbox": ({}, ".ground.bad"),
        "browse": ({"namespace": "ops"}, ".row"),
        "fact": (named(("ops", "firewall", "allows")), ".ground.bad"),
        "search": ({"q": "cache billing"}, ".results"),
        "ask": ({"q": "lead of the owner of billing"}, ".results"),
        "cluster": ({}, "#audit td"),
    }
    for name, (query, sign_of_life) in pages.items():
        visit(page, name, **query)
        expect(page.locator(sign_of_life).first).to_be_visible()
        for width, theme in ((1100, "light"), (375, "dark")):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(color_scheme=theme)
            page.screenshot(path=tmp_path / f"{name}-{width}.png", full_page=True)
            faults = page.evaluate("axe.run({preload: false})")["violations"]
            assert [(name, fault["id"], fault["nodes"][0]["html"]) for fault in faults] == []
            assert page.evaluate("document.documentElement.scrollWidth") <= width, name
    background = "getComputedStyle(document.body).backgroundColor"
    dark = page.evaluate(background)
    page.get_by_role("button", name="Theme").click()
    page.reload()
    expect(page.locator("#members")).to_contain_text("edge")
    assert page.evaluate(background) != dark


def test_markup_in_every_field_stays_text(lab, pair, page):
    alpha, key = pair[0], (MARKUP, MARKUP, MARKUP)
    run("join", alpha.invite(reads=[MARKUP]).token, "--name", "c", home=lab.home("c").path)
    cited = alpha.evidence(MARKUP, MARKUP, {MARKUP: MARKUP}).evidence_id
    first = alpha.claim(*key, MARKUP + "?").claim_id
    alpha.claim(MARKUP, "b", "c", MARKUP, derived_from=[first], context={"env": MARKUP})
    alpha.correct(*key, MARKUP, MARKUP, evidence_ids=[cited], provenance={"agent": MARKUP})
    alpha.claim(*key, {MARKUP: [MARKUP]})
    cluster = from_text(alpha.status().cluster)
    offer(alpha, [sign(SecretKey.generate(), cluster, 1, MARKUP, MARKUP, {MARKUP: MARKUP}).op])
    visit(page, "cluster")
    page.locator("#held summary").click()
    for name, query, parts in (
        ("cluster", None, ("#members", "#held details", "#audit")),
        ("browse", {}, (".tiles",)),
        ("browse", {"namespace": MARKUP}, ("h1", "dl")),
        ("search", {"q": MARKUP}, ("h1", ".results")),
        ("inbox", {}, (".candidates", ".grounds")),
        ("fact", named(key), (".card h2", ".timeline")),
    ):
        if query is not None:
            visit(page, name, **query)
        for part in parts:
            expect(page.locator(part).first).to_contain_text(SHOWN)
        assert page.locator("main img, main b").count() == 0
    page.get_by_label("Another value").fill(MARKUP + "!")
    page.get_by_label("Reason").fill(MARKUP)
    page.get_by_role("button", name="Correct").click()
    expect(page.locator(".summary")).to_contain_text("agreed")
    assert (alpha.get(*key).values, page.locator("#done img").count()) == ((MARKUP + "!",), 0)


def test_it_answers_only_its_own_page_at_an_address_that_lasts(lab, daemon):
    alpha, address = daemon, urlsplit(url := start_ui(lab))
    own = {"Origin": f"http://{address.netloc}"}

    def status(method, path, headers=(), body=None):
        with closing(HTTPConnection(address.netloc)) as connection:
            connection.request(method, path, body, dict(headers))
            return connection.getresponse().status

    kept, _ = (alpha.claim(*KEY, value).claim_id for value in "ab")
    fix = json.dumps(
        {"claim_id": kept, "conflict_id": alpha.get(*KEY).conflict.conflict_id, "reason": "x"}
    )
    alpha.claim(*KEY, "a rival that the page has not shown")
    assert status("GET", address.path + "v1/status") == 200
    assert status("GET", "/") == status("GET", "/guess/v1/status") == 403
    assert status("GET", address.path, {"Host": "rebound.test"}) == 403
    assert status("GET", address.path + "v1/status", {"Origin": "http://127.0.0.1:1"}) == 403
    assert status("POST", address.path + "keep", body=fix) == 403
    assert status("POST", address.path + "keep", own, fix) == 409
    assert status("POST", address.path + "v1/compact", own) == 404
    assert status("GET", address.path + "../server.py") == 404
    assert len(alpha.get(*KEY).claims) == 3
    lab.stop("ui")
    assert start_ui(lab) == url
    lab.stop("ui")
    assert address.path not in start_ui(lab, "--new-address")


def test_a_new_address_ends_that_of_a_dashboard_that_still_runs(lab, daemon):
    def status(url):
        with closing(HTTPConnection((address := urlsplit(url)).netloc)) as connection:
            connection.request("GET", address.path + "v1/status")
            return connection.getresponse().status

    assert status(old := start_ui(lab)) == 200
    assert (status(start_ui(lab, "--new-address", name="second")), status(old)) == (200, 403)
