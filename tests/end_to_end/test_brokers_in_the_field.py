"""Proxies, home-made certificates and hosted brokers' demands."""

import asyncio
import ssl
import subprocess
from contextlib import asynccontextmanager, suppress

import pytest
import trustme

from crypto.invitation import Invitation
from replica import Replica
from replica.daemon import homes
from replica.daemon.config import BrokerConfig
from replica.home import Home
from sync import endpoint
from tests.support.models import status_once
from tests.support.tools import need


@asynccontextmanager
async def replica_on(folder, broker):
    homes.found_cluster(Home.at(folder / "home"), "alpha", broker)
    async with Replica.open(folder / "home") as memory:
        yield memory


@asynccontextmanager
async def server(handle, tls=None):
    async with await asyncio.start_server(handle, "127.0.0.1", 0, ssl=tls) as started:
        yield started.sockets[0].getsockname()[1]


async def test_websockets_go_through_the_proxy(folder, secure, monkeypatch):
    broker, asked = secure()("wss"), []

    async def pipe(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def proxy(reader, writer):
        asked.append(await reader.readuntil(b"\r\n\r\n"))
        far = await asyncio.open_connection("127.0.0.1", broker.endpoints[0].port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(pipe(reader, far[1]), pipe(far[0], writer))

    monkeypatch.setattr(endpoint, "_is_this_machine", lambda host: False)
    async with server(proxy) as port:
        monkeypatch.setenv("https_proxy", f"http://me:p%40ss@127.0.0.1:{port}")
        monkeypatch.setenv("no_proxy", "inside.example")
        async with replica_on(folder, broker) as memory:
            await status_once(memory, lambda status: status.broker.connected)
    assert (asked[0][:17], b"bWU6cEBzcw==" in asked[0]) == (b"CONNECT 127.0.0.1", True)
    assert endpoint.proxy_for("wss://mq.inside.example") is None


def make_bare_ca(folder):
    (folder / "empty.cnf").write_text(
        "[req]\ndistinguished_name=dn\n[dn]\n[ca]\nbasicConstraints=CA:true"
    )
    (folder / "san.cnf").write_text("subjectAltName=IP:127.0.0.1")
    new = "req -config empty.cnf -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for line in (
        f"{new} -x509 -extensions ca -subj /CN=ca -keyout ca.key -out ca.crt",
        f"{new} -subj /CN=mq -keyout mq.key -out mq.csr",
        "x509 -req -in mq.csr -CA ca.crt -CAkey ca.key -extfile san.cnf -set_serial 1 -out mq.crt",
    ):
        subprocess.check_call([need("openssl"), *line.split()], cwd=folder)


async def test_a_ca_without_extensions_works_where_python_is_strict(folder, monkeypatch):
    make_bare_ca(folder)
    make, tls = ssl.create_default_context, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "mq.crt", folder / "mq.key")

    def strict(**given):  # as from Python 3.13 on
        (context := make(**given)).verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    async with server(lambda _, writer: writer.close(), tls) as port:
        with pytest.raises(ssl.SSLCertVerificationError):
            await asyncio.open_connection("127.0.0.1", port, ssl=strict(cafile=folder / "ca.crt"))
        ours = BrokerConfig("mqtts://mq", ca_file="ca.crt").access(folder).tls_context()
        (await asyncio.open_connection("127.0.0.1", port, ssl=ours))[1].close()


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("mqtts://127.0.0.1:{}", b"fleet-"),
        ("wss://127.0.0.1:{}/mqtt?auth=hunter2", b"GET /mqtt?auth=hunter2 "),
    ],
)
async def test_alpn_a_client_id_prefix_and_a_query_are_sent(folder, caplog, url, expected):
    authority, tls, heard = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), asyncio.Queue()
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(ca_file := str(folder / "ca.pem"))
    tls.set_alpn_protocols(["x-amzn-mqtt-ca"])

    async def hear(reader, writer):
        heard.put_nowait(
            (writer.get_extra_info("ssl_object").selected_alpn_protocol(), await reader.read(999))
        )
        writer.close()

    async with server(hear, tls) as port:
        settings = {"ca_file": ca_file, "alpn": "x-amzn-mqtt-ca", "client_id_prefix": "fleet-"}
        async with replica_on(folder, BrokerConfig(url.format(port), **settings)) as memory:
            protocol, sent = await heard.get()
            assert (protocol, expected in sent) == ("x-amzn-mqtt-ca", True)
            assert Invitation.from_token((await memory.invite()).token).broker_url == url.format(
                port
            )
            status = (
                await memory.status()
                if url[0] == "m"
                else await status_once(memory, lambda s: s.broker.error)
            )
            assert "hunter2" not in str(status) + caplog.text
