"""`replica ui` in headless Chromium. With --basetemp, the screenshots can be looked at."""

import json
import re
import signal
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from crypto.envelope import sign
from crypto.ids import from_text
from crypto.keys import SecretKey
from replica.lab.cluster import wait_until
from replica.lab.inspection import offer
from tests.support.tools import KEY, REPLICA, need, run

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;</b>\u202e'
SHOWN = MARKUP.replace("\u202e", "\\u202e")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture
def url(lab, pair):
    lab.spawn("ui", [*REPLICA, "--home", lab.home("alpha").path, "ui"])
    return wait_until(lambda: re.search(r"http\S+/\n", lab.log("ui").read_text()), "the page")[
        0
    ].strip()


@pytest.fixture
def page(url, tmp_path):
    browser_path, faults, requests = need("chromium"), [], []
    expect.set_options(timeout=60_000)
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


def test_a_conflict_appears_live_and_can_be_corrected(lab, pair, page):
    alpha, bravo = pair
    expect(page.locator("#peers svg")).to_contain_text("in sync")
    unshown = alpha.claim(*KEY, "later", valid_from="2999-01-01T00:00:00Z")
    alpha.claim(*KEY, 2**63)
    bravo.claim(*KEY, 2**63 + 1)
    expect(page.locator(".candidate .value")).to_have_text([str(2**63), str(2**63 + 1)])
    page.get_by_label("Reason").fill("counted again")
    page.locator(".candidate").last.click()
    bravo.claim("other", "x", "is", 1)
    expect(page.locator("#totals dd").first).to_have_text("7")
    page.get_by_role("button", name="Correct").click()
    expect(page.locator("#conflicts")).to_contain_text("no conflict")
    expect(page.locator(".timeline .retraction")).to_contain_text("counted again")
    assert alpha.get(*KEY).values == (2**63 + 1,)
    assert alpha.get(*KEY, valid_at="2999-01-01T00:00:00Z").claims[0].claim_id == unshown.claim_id
    bravo.set_online(False)
    expect(page.locator("#peers svg")).to_contain_text("away")
    lab.stop("alpha", how=signal.SIGKILL)
    expect(page.locator("#health")).to_have_text("not answering")
    lab.start("alpha")
    expect(page.locator("#health")).to_have_text("healthy")


def test_markup_in_every_field_stays_text(lab, pair, page):
    alpha, key = pair[0], (MARKUP, MARKUP, MARKUP)
    run("join", alpha.invite(namespaces=[MARKUP]).token, "--name", "c", home=lab.home("c").path)
    cited = alpha.evidence(MARKUP, MARKUP, {MARKUP: MARKUP}).evidence_id
    alpha.claim(*key, "first")
    alpha.correct(*key, MARKUP, MARKUP, evidence_ids=[cited], provenance={"agent": MARKUP})
    alpha.claim(*key, {MARKUP: [MARKUP]})
    cluster = from_text(alpha.status().cluster)
    offer(alpha, [sign(SecretKey.generate(), cluster, 1, MARKUP, MARKUP, {MARKUP: MARKUP}).op])
    page.locator("#quarantine summary").click()
    page.get_by_role("button", name="History").click()
    for part in (".conflict h3", ".candidates", "#history", "#members", "#quarantine details"):
        expect(page.locator(part)).to_contain_text(SHOWN)
    page.get_by_label("Find a fact").fill(MARKUP)
    page.get_by_role("button", name="Search").click()
    expect(page.locator("#hits")).to_contain_text(SHOWN)
    page.get_by_label("The other value").fill(MARKUP + "!")
    page.get_by_label("Reason").fill(MARKUP)
    page.get_by_role("button", name="Correct").click()
    expect(page.locator("#conflicts")).to_contain_text("no conflict")
    assert alpha.get(*key).values == (MARKUP + "!",)
    assert page.locator("main img, main b").count() == 0


def test_it_answers_only_its_own_page_with_the_token(pair, url):
    alpha, address = pair[0], urlsplit(url)
    own = {"Origin": f"http://{address.netloc}"}

    def status(method, path, headers=(), body=None):
        with closing(HTTPConnection(address.netloc)) as connection:
            connection.request(method, path, body, dict(headers))
            return connection.getresponse().status

    for value in "ab":
        alpha.claim(*KEY, value)
    fields = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True))
    fix = json.dumps({**fields, "conflict_id": alpha.get(*KEY).conflict.conflict_id, "reason": "x"})
    alpha.claim(*KEY, "a rival that the page has not shown")
    assert status("GET", address.path + "v1/status") == 200
    assert status("GET", "/") == status("GET", "/guess/v1/status") == 403
    assert status("GET", address.path, {"Host": "rebound.test"}) == 403
    assert status("GET", address.path + "v1/status", {"Origin": "http://127.0.0.1:1"}) == 403
    assert status("POST", address.path + "correct", body=fix) == 403
    assert status("POST", address.path + "correct", own, fix) == 409
    assert status("POST", address.path + "v1/compact", own) == 404
    assert status("GET", address.path + "../server.py") == 404
    assert len(alpha.get(*KEY).claims) == 3
