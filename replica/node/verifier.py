"""Checks ops' ids and signatures: a few in place, and big batches in worker processes."""

import asyncio
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import crypto
from crypto.envelope import Forged, Header, Op, Signed, check, conclude, inspect
from crypto.verifier import RECORD_BYTES, verify_records

log = logging.getLogger(__name__)

_IN_PLACE_OPS = 48
_MAX_WORKERS = 3
_IDLE_S = 20.0


def default_workers() -> int:
    return min(_MAX_WORKERS, os.cpu_count() or 1)


class Verifier:
    def __init__(self, cluster: bytes, workers: int) -> None:
        self._cluster = cluster
        self._size = workers
        self._workers: list[asyncio.subprocess.Process] = []
        self._lock = asyncio.Lock()
        self._used_at = 0.0

    async def check(self, ops: Sequence[Op]) -> list[Signed | Forged]:
        if len(ops) <= _IN_PLACE_OPS or not self._size:
            return [check(op, self._cluster) for op in ops]
        inspected = [(op, inspect(op)) for op in ops]
        records = b"".join(
            header.author + op.signature + op.op_id
            for op, header in inspected
            if isinstance(header, Header)
        )
        verdicts = iter(await self._verify(records))
        return [
            conclude(op, header, bool(next(verdicts))) if isinstance(header, Header) else header
            for op, header in inspected
        ]

    async def _verify(self, records: bytes) -> bytes:
        async with self._lock:
            try:
                return await self._share_out(records)
            except (OSError, asyncio.IncompleteReadError) as error:
                log.warning("a verifier process failed (%s); verifying in a thread", error)
                await self._stop()
                return await asyncio.to_thread(verify_records, self._cluster, records)
            except asyncio.CancelledError:
                await self._stop()  # or the next batch would be given this one's verdicts
                raise
            finally:
                self._used_at = asyncio.get_running_loop().time()

    async def _share_out(self, records: bytes) -> bytes:
        while len(self._workers) < self._size:
            # Started from the package's own parent, so no other `crypto` can be imported instead.
            self._workers.append(
                await asyncio.create_subprocess_exec(
                    *(sys.executable, "-m", "crypto.verifier", self._cluster.hex()),
                    stdin=asyncio.subprocess.PIPE,
                    stdout=asyncio.subprocess.PIPE,
                    cwd=Path(crypto.__file__).parent.parent,
                )
            )
        share = -(-len(records) // RECORD_BYTES // self._size) * RECORD_BYTES
        expected = []
        for n, worker in enumerate(self._workers):
            assert worker.stdin is not None
            assert worker.stdout is not None
            if part := records[n * share : (n + 1) * share]:
                worker.stdin.write((len(part) // RECORD_BYTES).to_bytes(4) + part)
                expected.append((worker.stdout, len(part) // RECORD_BYTES))
        return b"".join([await stdout.readexactly(count) for stdout, count in expected])

    async def release_if_idle(self) -> None:
        idle_s = asyncio.get_running_loop().time() - self._used_at
        if self._workers and not self._lock.locked() and idle_s > _IDLE_S:
            await self.close()

    async def close(self) -> None:
        async with self._lock:
            await self._stop()

    async def _stop(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            with suppress(ProcessLookupError):
                worker.terminate()
        for worker in workers:
            await worker.wait()
