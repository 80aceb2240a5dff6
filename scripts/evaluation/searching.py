"""A replica to search in, with or without a model."""

import asyncio
import json
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from replica import Replica
from replica.daemon import homes
from replica.daemon.config import Config, LlmConfig, SearchConfig
from replica.daemon.service import Parts, running
from replica.home import Home
from replica.limits import MAX_BATCH_WRITES
from replica.memory.values import Json


@asynccontextmanager
async def replica_with(
    model: str | None, claims: Sequence[dict[str, Json]] = ()
) -> AsyncIterator[Replica]:
    with tempfile.TemporaryDirectory() as folder:
        homes.found_cluster(home := Home.locate(Path(folder)), "alpha", None)
        if model:
            home.config.write_text(f"[search]\nmodel = {json.dumps(_located(model))}\n")
        async with Replica.open(folder) as memory:
            await indexed(memory)
            for start in range(0, len(claims), MAX_BATCH_WRITES):
                await memory.batch(claims[start : start + MAX_BATCH_WRITES])
            yield memory


def _located(model: str) -> str:
    return str(Path(model).absolute()) if Path(model).is_dir() else model


@asynccontextmanager
async def peer_of(
    admin: Replica, model: str | None, llm: LlmConfig | None = None
) -> AsyncIterator[Replica]:
    """As `Replica.in_memory`, which takes no config."""
    config = Config(llm=llm, search=SearchConfig(model and _located(model)))
    parts = Parts(await admin._enrol("bravo"), config, model=llm.access(Path()) if llm else None)
    async with running(parts) as service:
        await indexed(memory := Replica(service))
        yield memory


async def indexed(memory: Replica) -> None:
    while (status := await memory.status()).search.pending:
        if problems := [warning for warning in status.warnings if "search" in warning]:
            raise ValueError(problems[0])
        await asyncio.sleep(0.1)
