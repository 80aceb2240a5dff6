import zlib

import pytest

from sync import frames
from sync.endpoint import Endpoint, EndpointError
from sync.frames import BadFrameError, Fault, Kind
from sync.messages import Push

HEADER = frames.header(Kind.PUSH, bytes(12))


@pytest.mark.parametrize(
    ("raw", "fault"),
    [
        (b"", Fault.MALFORMED),
        (HEADER[:-1], Fault.MALFORMED),
        (b"SFR\1\x09" + bytes(12), Fault.MALFORMED),
        (b"SFR\2\1" + bytes(12), Fault.NEWER_VERSION),
        (HEADER + bytes(65536), Fault.OVERSIZED),
    ],
    ids=range(5),
)
def test_a_bad_frame_names_its_fault(raw, fault):
    with pytest.raises(BadFrameError, match=fault):
        frames.parse(raw)


def test_a_large_message_is_compressed_and_reads_back():
    push = Push((bytes(100),) * 100)
    assert len(packed := frames.pack(push)) < 1000
    assert frames.unpack(packed) == push


def test_a_compression_bomb_is_not_inflated():
    with pytest.raises(BadFrameError, match="oversized"):
        frames.unpack(b"\1" + zlib.compress(bytes(10**7)))


@pytest.mark.parametrize(
    ("url", "port", "tls"),
    [("mqtt://h", 1883, False), ("mqtts://h", 8883, True), ("wss://[::1]:9/x", 9, True)],
)
def test_a_broker_url_gives_port_and_tls(url, port, tls):
    endpoint = Endpoint.parse(url)
    assert (endpoint.port, endpoint.tls) == (port, tls)


@pytest.mark.parametrize(
    "url", ["h:1883", "http://h", "mqtt://u:hunter2@h:x", "mqtt://u:hunter2@h"]
)
def test_a_bad_broker_url_is_refused_without_being_quoted(url):
    with pytest.raises(EndpointError) as caught:
        Endpoint.parse(url)
    assert "hunter2" not in str(caught.value)
