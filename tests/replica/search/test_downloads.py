"""The first download of a model, from a stand-in for the hub or a mirror of it."""

from contextlib import suppress
from hashlib import sha256

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from replica.search.meaning.embedder import Embedder, ModelError
from tests.support.models import need_model

POOLING = "1_Pooling/config.json"


@pytest.fixture
async def hub(tmp_path, monkeypatch):
    """Maps each file to its content, or to the status that is answered instead."""
    names = ("onnx/model_quantized.onnx", "tokenizer.json")
    files = {name: (need_model() / name).read_bytes() for name in names}

    async def serve(request):
        content = files.get(request.match_info["file"], 404)
        if isinstance(content, int):
            return web.Response(status=content)
        headers = {"ETag": f'"{sha256(content).hexdigest()}"', "X-Repo-Commit": "0" * 40}
        return web.Response(body=content, headers=headers)

    app = web.Application()
    app.router.add_get("/team/model/resolve/{revision}/{file:.+}", serve)
    async with TestServer(app) as server:
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.port}")
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
        monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
        yield files


async def fingerprint(name="team/model"):
    model = Embedder(name)
    try:
        return (await model.start()).fingerprint
    finally:
        await model.stop()


async def test_a_bare_404_for_an_optional_file_is_no_failure(hub):
    assert await fingerprint() == await fingerprint(str(need_model()))


async def test_a_download_that_broke_off_is_finished_and_not_used_in_part(hub):
    hub[POOLING] = 403
    with suppress(ModelError):
        await fingerprint()
    hub[POOLING] = b'{"pooling_mode_cls_token": true}'
    assert await fingerprint() != await fingerprint(str(need_model()))
