"""The TCP listener: tokens, TLS, and clients that misbehave."""

import asyncio
import shutil
from contextlib import AsyncExitStack, aclosing, suppress

import aiohttp
import httpx2
import mcp
import pytest
import trustme
from mcp.client.streamable_http import streamable_http_client

from replica import AsyncClient, Client, Replica
from replica.api.tokens import TokenRequest
from replica.client import asynchronous
from replica.daemon.remote import connections, listener
from replica.daemon.remote.listener import Listener, Listening
from replica.facts import watching
from replica.membership import tokens
from tests.support.serving import listening
from tests.support.tools import KEY, bytes_in, refusal


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(listener, "_TICK_S", 0.02)
    monkeypatch.setattr(listener, "_QUEUE_S", 0.2)


async def status_of(url, token=None, **headers):
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    async with aiohttp.ClientSession(headers=headers) as session, session.get(url) as response:
        return response.status


async def opened(url, sent=b""):
    reader, writer = await asyncio.open_connection(*url.removeprefix("http://").split(":"))
    writer.write(sent)
    return reader, writer


async def ends(reader, writer):
    with suppress(ConnectionError):
        await reader.read()
    writer.close()


async def test_only_probes_need_no_token_and_no_secret_is_stored_or_logged(tmp_path, caplog):
    caplog.set_level("DEBUG", "replica")
    async with Replica.open(tmp_path, name="alpha") as memory, listening(memory) as url:
        secret, brief = (
            (await memory.create_token("a")).token,
            await memory.create_token("b", expires_s=1e-3),
        )
        assert [await status_of(f"{url}/v1/{probe}") for probe in ("health", "ready")] == [200, 200]
        for path in ("/v1/view", "/metrics", "/mcp", "/openapi.json", "/unknown"):
            assert {await status_of(url + path, t) for t in (None, secret[:-1], brief.token)} == {
                401
            }
        assert await status_of(url + "/v1/view", secret) == 200
        assert await status_of(url + "/v1/backup", secret) == 403
        await ends(
            *await opened(url, f"GET / HTTP/1.1\r\nAuthorization : {secret}\0\r\n\r\n".encode())
        )
    assert secret[4:].encode() not in bytes_in(tmp_path) + caplog.text.encode()


async def test_a_revoked_token_loses_its_watch_and_no_backup_brings_it_back(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory, listening(memory) as url:
        secret = (await memory.create_token("a")).token
        await memory.claim(*KEY, 1)
        await memory.backup(tmp_path / "backup")
        async with (
            AsyncClient(url=url, token=secret) as remote,
            aclosing(remote.watch(cursor="start")) as told,
        ):
            await anext(told)
            await memory.revoke_token("a")
            with refusal("unauthorized"):
                await anext(told)
    shutil.copy(tmp_path / "backup", tmp_path / "replica.db")
    async with Replica.open(tmp_path) as memory, listening(memory) as url:
        assert await status_of(url + "/v1/view", secret) == 401


async def test_a_file_of_tokens_is_followed_and_fails_closed(memory, tmp_path):
    secret = tokens.add(known := {}, TokenRequest("a"), 0).token
    (file := tmp_path / "tokens").write_bytes(good := tokens.as_file(known))
    async with listening(memory, tokens_file=file) as url:
        for content, status in ((good, 200), (good + b"{", 401), (good, 200), (b"", 401)):
            file.write_bytes(content)
            memory._service.tokens.follow_file()
            assert await status_of(url + "/v1/view", secret) == status
            assert (await memory.status()).healthy != content.endswith(b"{")


async def test_both_clients_verify_tls_and_a_renewed_certificate_is_used(memory, tmp_path):
    def issue(name):
        (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / name)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        return tmp_path / name

    def use(ca_file):
        with Client(url=url, token=secret, ca_file=ca_file) as remote:
            told = remote.watch()
            assert remote.claim(*KEY, 1).claim_id == next(told).op_id
            told.close()

    pem, secret = tmp_path / "tls.pem", (await memory.create_token("a", [KEY[0]])).token
    old = issue("old")
    async with listening(memory, tls_cert=pem, tls_key=pem) as url:
        await asyncio.to_thread(use, old)
        await asyncio.to_thread(use, issue("new"))
        with refusal("tls", "ca_file"):
            await asyncio.to_thread(use, old)
        async with AsyncClient(url=url, token=secret, ca_file=old) as remote:
            with refusal("tls", "ca_file"):
                await remote.view()


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"listen": "0.0.0.0:1"}, "--insecure"),
        ({"listen": "8420"}, "HOST:PORT"),
        ({"listen": ":1", "tls_cert": "x"}, "go together"),
    ],
)
async def test_it_refuses_to_listen_in_clear_by_accident(settings, problem):
    with refusal("invalid_config", problem):
        Listener(Listening(**settings))


async def test_slow_clients_are_cut_off_and_strangers_cannot_crowd_out_agents(memory, monkeypatch):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 6)
    monkeypatch.setattr(connections, "MAX_FOR_ONE_TOKEN", 1)
    secret = (await memory.create_token("a")).token
    head = f"HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {secret}\r\n".encode()
    async with listening(memory) as url:
        watch = await opened(url, b"GET /v1/watch " + head + b"\r\n")
        await watch[0].readuntil(b"id: ")
        idle = [await opened(url) for _ in range(20)]
        await asyncio.gather(*(ends(*one) for one in idle[:15]))
        assert (await status_of(url + "/v1/health"), await status_of(url + "/v1/view", secret)) == (
            200,
            503,
        )
        for name, value in (("STRANGER_S", 0.1), ("PATIENCE_S", 0.1), ("MAX_FOR_ONE_TOKEN", 2)):
            monkeypatch.setattr(connections, name, value)
        await ends(*await opened(url, b"GET /v1/he"))
        await ends(*await opened(url, b"POST /v1/claims " + head + b"Content-Length: 9\r\n\r\n{"))
        await memory.claim(*KEY, "still watched")
        assert await watch[0].readuntil(b"still watched")
        for _, writer in (watch, *idle):
            writer.close()


async def test_idle_connections_give_way_to_probes_and_to_other_clients(memory, monkeypatch):
    for name, most in (("CONNECTIONS", 12), ("WITH_TOKENS", 6), ("FOR_ONE_TOKEN", 4)):
        monkeypatch.setattr(connections, f"MAX_{name}", most)
    secrets = [(await memory.create_token(name)).token for name in "abcd"]
    async with listening(memory) as url, AsyncExitStack() as stack:
        for secret in secrets * 2:
            client = await stack.enter_async_context(AsyncClient(url=url, token=secret))
            await asyncio.gather(*(client.claim(*KEY, n) for n in range(4)))
            assert await status_of(url + "/v1/health") == 200
    assert len((await memory.get(*KEY)).claims) == 32


async def test_watches_hold_up_no_call_and_one_token_cannot_take_them_all(memory, monkeypatch):
    monkeypatch.setattr(asynchronous, "_MAX_CALLS", 1)
    monkeypatch.setattr(watching, "MAX_WATCHERS", watching._KEPT_FOR_THE_SOCKET + 4)
    await memory.claim(*KEY, 1)
    async with listening(memory) as url, AsyncExitStack() as stack:

        async def watch(client):
            await anext(await stack.enter_async_context(aclosing(client.watch(cursor="start"))))

        greedy, other = [
            await stack.enter_async_context(AsyncClient(url=url, token=made.token))
            for made in (await memory.create_token("a"), await memory.create_token("b"))
        ]
        for _ in range(2):
            await watch(greedy)
        with refusal("busy", "its share"):
            await watch(greedy)
        await watch(other)
        assert (await greedy.get(*KEY)).values == (1,)


async def test_guessing_is_slowed_but_a_good_token_from_there_is_not(memory, monkeypatch, caplog):
    monkeypatch.setattr(listener, "_GUESS_DELAY_S", 3600)
    monkeypatch.setattr(listener, "_FREE_GUESSES", 2)
    monkeypatch.setattr(listener, "_TICK_S", 3600)
    secret = (await memory.create_token("a")).token
    async with listening(memory) as url:
        assert await status_of(url + "/v1/view", "first") == 401
        second = asyncio.create_task(status_of(url + "/v1/view", "second"))
        while "slowed down" not in caplog.text:
            assert await status_of(url + "/v1/view", secret) == 200
        assert (await status_of(url + "/v1/view", secret), second.cancel()) == (200, True)


@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_official_mcp_client_works_and_a_foreign_origin_is_refused(memory, mode):
    secret = (await memory.create_token("planner", [KEY[0]])).token
    async with listening(memory, origins=("https://app.example/",)) as url:
        async with (
            httpx2.AsyncClient(
                headers={"Authorization": f"Bearer {secret}"}, trust_env=False
            ) as http,
            mcp.Client(streamable_http_client(url + "/mcp", http_client=http), mode=mode) as client,
        ):
            await client.call_tool("remember", {"subject": KEY[1], "predicate": KEY[2], "value": 1})
        assert (await memory.get(*KEY)).claims[0].provenance == {"agent": "planner"}
        for origin, status in (
            ("https://evil.example", 403),
            ("null", 403),
            ("https://app.example", 405),
        ):
            assert await status_of(url + "/mcp", secret, Origin=origin) == status
