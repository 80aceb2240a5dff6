import json
import os
import re
import socket
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from tests.support import sockets
from tests.support.tools import KEY, refusal

CLAIM = {"namespace": KEY[0], "subject": KEY[1], "predicate": KEY[2], "value": "a"}
FACT = "?namespace=project&subject=deadline&predicate=date"


@pytest.fixture
def http(lab, daemon):
    return partial(sockets.request, lab.home("alpha").socket)


def test_real_requests_and_answers_fit_the_openapi_document(http):
    document = http("GET", "/openapi.json")[1]
    validate(document)

    def check(value, described):
        schema = described["content"]["application/json"]["schema"]
        OAS31Validator({**schema, "components": document["components"]}).validate(value)

    posts = {
        "/v1/corrections": CLAIM | {"reason": "first"},
        "/v1/claims": CLAIM | {"value": {"b": [1]}},
        "/v1/batch": {"writes": [CLAIM | {"type": "claim"}]},
        "/v1/retractions": CLAIM | {"value": "z", "reason": "never"},
        "/v1/evidence": {"namespace": "project", "pointer": "page"},
        "/v1/decisions": {"namespace": "project", "scope": "plan", "payload": {}},
        "/v1/compact": {"dry_run": True},
    }
    gets = ["view", "conflicts", "decisions", "quarantine", "status", "members", "contracts"]
    gets += ["health", "search?q=a", f"fact{FACT}", f"history{FACT}"]
    for target, body in [*posts.items(), *((f"/v1/{route}", None) for route in gets)]:
        status, answer = http("POST" if body else "GET", target, body)
        operation = document["paths"][target.partition("?")[0]]["post" if body else "get"]
        assert status == 200, answer
        check(answer, operation["responses"]["200"])
        if body:
            check(body, operation["requestBody"])


def test_a_bad_request_gets_a_code_and_a_message_and_writes_nothing(http, daemon):
    before = daemon.status().digest
    for request, status, code, text in [
        (("POST", "/v1/claims", CLAIM | {"colour": 1}), 400, "invalid_request", "`colour`"),
        (("POST", "/v1/claims", b"{"), 400, "invalid_request", "truncated"),
        (("POST", "/v1/claims", b'{"value": "\xff"}'), 400, "invalid_request", "invalid"),
        (("POST", "/v1/claims", b'{"value":' + b"[" * 10**5), 400, "invalid_request", "nested"),
        (("POST", "/v1/claims?wait_for=x", CLAIM), 400, "invalid_request", "`wait_for`"),
        (("POST", "/v1/claims", CLAIM | {"value": "x" * 2**18}), 413, "too_large", "256 KiB"),
        (("POST", "/v1/batch", None, {"Content-Length": 2**25}), 413, "too_large", "16 MiB"),
        (
            ("POST", "/v1/batch", {"writes": [CLAIM | {"type": "claim"}] * 10_001}),
            400,
            "invalid_request",
            "10000",
        ),
        (("GET", "/v1/fact?namespace=a"), 400, "invalid_request", "`subject`"),
        (("GET", "/v1/view?resolver=decided"), 400, "invalid_request", "`scope`"),
        (("GET", "/v1/watch?cursor=x"), 400, "invalid_request", "`cursor`"),
        (("GET", "/v1/claims"), 405, "method_not_allowed", "POST"),
        (("GET", "/v2/fact"), 404, "not_found", "/openapi.json"),
    ]:
        found, answer = http(*request)
        assert (found, answer["error"]["code"]) == (status, code), answer
        assert text in answer["error"]["message"]
    assert daemon.status().digest == before


def test_an_idempotency_key_outlives_a_restart(http, lab, daemon):
    first = http("POST", "/v1/claims", CLAIM, {"Idempotency-Key": "once"})
    lab.stop("alpha")
    lab.start("alpha")
    assert http("POST", "/v1/claims", CLAIM, {"Idempotency-Key": "once"}) == first
    assert len(daemon.get(*KEY).claims) == 1


def test_a_watch_is_server_sent_events_that_resume_from_last_event_id(lab, daemon):
    cursor = daemon.status().cursor
    daemon.claim(*KEY, "line\n\nevent: forged")
    with closing(sockets.connect(lab.home("alpha").socket)) as connection:
        connection.request("GET", "/v1/watch", headers={"Last-Event-ID": cursor})
        response = connection.getresponse()
        event = dict(response.readline().decode().rstrip().split(": ", 1) for _ in range(3))
    assert (response.headers["Content-Type"], event["event"]) == ("text/event-stream", "claim")
    assert json.loads(event["data"])["claim"]["value"] == "line\n\nevent: forged"


def test_metrics_follow_the_replica_and_ignore_unknown_paths(http, daemon):
    for value in "ab":
        daemon.claim(*KEY, value)
    http("GET", "/made-up")
    text = http("GET", "/metrics")[1]
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    values = {(s.name, s.labels.get("path")): s.value for s in samples}
    assert (values["replica_ops", None], values["replica_conflicts", None]) == (4, 1)
    assert values["replica_request_seconds_count", "/v1/claims"] == 2
    assert "made-up" not in text


AS_ANOTHER_USER = """
import os, socket, sys
os.setgid(0); os.setuid(65534)
for line in ("GET /v1/view", "POST /v1/compact", "GET /v1/backup"):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(sys.argv[1])
        connection.sendall(f"{line} HTTP/1.0\\r\\n\\r\\n".encode())
        print(connection.recv(100).split()[1].decode())
"""


@pytest.mark.skipif(
    os.geteuid() != 0 or not hasattr(socket, "SO_PEERCRED"), reason="it acts as another Linux user"
)
def test_a_group_that_shares_the_socket_gets_no_admin_route(lab, daemon):
    home = lab.home("alpha")
    assert home.socket.stat().st_mode & 0o777 == 0o600
    lab.stop("alpha")
    home.config.write_text('socket_group = "root"')
    lab.start("alpha")
    for directory in (lab.directory, home.path):
        directory.chmod(0o711)
    output = subprocess.check_output([sys.executable, "-c", AS_ANOTHER_USER, home.socket])
    assert output.split() == [b"200", b"403", b"403"]


def test_a_long_search_is_answered_up_to_the_limit_of_a_url(daemon):
    assert daemon.search("東" * 7000).total == 0
    with refusal("too_large", "64 KiB"):
        daemon.search("東" * 8000)


@pytest.mark.parametrize(
    ("outline", "place"),
    [
        ('{"value": %s}', ""),
        ('{"writes": [{"type": "claim", "provenance": {"a": %s}}]}', "`writes[0]`: "),
    ],
)
def test_a_value_that_cannot_fit_is_refused_before_it_is_built(lab, daemon, outline, place):
    process = Path(f"/proc/{lab.processes['alpha'].pid}/status")
    if not process.exists():
        pytest.skip("the peak of a process's memory is read from /proc")
    target, body = "/v1/batch" if place else "/v1/claims", outline % f"[{'{},' * 5_000_000}1]"
    status, answer = sockets.request(lab.home("alpha").socket, "POST", target, body)
    assert (status, answer["error"]["message"].startswith(f"{place}a value is")) == (413, True)
    assert int(re.search(r"VmHWM:\s*(\d+)", process.read_text())[1]) < 200_000


def test_a_small_value_is_taken_however_widely_it_is_spaced(lab, daemon):
    body = f'{{"namespace": "n", "subject": "s", "predicate": "p", "value": [{" " * 3_000_000}1]}}'
    assert sockets.request(lab.home("alpha").socket, "POST", "/v1/claims", body)[0] == 200
