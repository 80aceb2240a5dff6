"""A scoped member that runs altered code: it asks for everything, and reads what it can."""

import asyncio

import msgspec

from crypto.channel import Opener
from sync import frames, limits
from sync.frames import Kind
from sync.messages import Ask, Digests, Lane, Ping, Pong, Range, Want, WantPiece

FIRST_REQUEST = 10**9


class Spy:
    def __init__(self, node):
        self._node = node
        self._keys = set()
        self._probes = set()

    def pocket_keys(self):
        for peer in self._node.replication.protocol.session.peers.values():
            self._keys.update(opener.secret for opener in (peer.opener, *peer.push_openers))

    async def ask_everyone(self, ids, pause_s):
        """`ids` are those of secret ops, which it may have seen in a keep list."""
        replication, budget, salt = self._node.replication, limits.MAX_FRAME_BYTES // 2, bytes(16)
        session, whole = replication.protocol.session, (Range("", b"", b""),)
        for peer in [*session.peers.values()]:
            requests = [Ping(i[-8:], session._state(peer), None, (i,)) for i in ids]
            self._probes.update(ping.nonce for ping in requests)
            for lane in Lane:
                number = FIRST_REQUEST + lane
                requests += [
                    Ask(number, lane, salt, ("",)),
                    Want(number, lane, salt, budget, whole),
                ]
                requests += [WantPiece(number, lane, budget, op_id, 0) for op_id in ids]
            for request in requests:
                session.send(peer, request)
                replication.pump()
                await asyncio.sleep(pause_s)
        self.pocket_keys()

    def read(self, raw_frames):
        """Every message that any key opens, to whomever it was sent."""
        found = []
        for raw in raw_frames:
            frame = frames.parse(raw)
            context = self._node.trust.cluster + frames.header(frame.kind, frame.sender)
            if frame.kind in (Kind.DIRECT, Kind.PUSH):
                opened = (Opener(key).open(context, frame.body) for key in self._keys)
                found += [frames.unpack(packed) for packed in opened if packed]
        return found

    def leaks(self, raw_frames, secret, share_size):
        messages = self.read(raw_frames)
        assert any(isinstance(m, Pong) for m in messages), "the spy could read nothing at all"
        found = {type(m).__name__ for m in messages if secret in msgspec.msgpack.encode(m)}
        found |= {"clear text" for raw in raw_frames if secret in raw}
        for message in messages:
            if isinstance(message, Pong) and message.nonce in self._probes and message.holds:
                found.add("a probe")
            elif isinstance(message, Digests) and message.request >= FIRST_REQUEST:
                size = sum(part.size for part in message.parts[0])
                found.update(["a digest"] * (size > share_size))
        return found
