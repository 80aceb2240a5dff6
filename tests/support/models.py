"""The embedding model that tests use."""

import asyncio
import os
from functools import cache
from pathlib import Path

import pytest
from huggingface_hub import hf_hub_download

MODEL = "Xenova/all-MiniLM-L6-v2"


@cache
def need_model():
    """Its folder in the hub's cache. CI sets the variable, so that it can't pass as skipped."""
    try:
        hf_hub_download(MODEL, "onnx/model_quantized.onnx")
        return Path(hf_hub_download(MODEL, "tokenizer.json")).parent
    except OSError as error:
        give_up = pytest.fail if os.environ.get("REPLICA_TEST_REQUIRE_TOOLS") else pytest.skip
        return give_up(f"{MODEL} can't be fetched: {error}")


def configure(home, model=MODEL):
    config = home / "config.toml"
    rest = config.read_text().partition("[search]")[0]
    config.write_text(f'{rest}\n[search]\nmodel = "{model}"\n')


async def status_once(memory, condition):
    while not condition(status := await memory.status()):  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    return status


async def indexed(memory):
    return await status_once(memory, lambda status: not status.search.pending)
