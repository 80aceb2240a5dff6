"""The daemon's end of the model's process."""

import asyncio
import logging
import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import msgspec

from replica.errors import ReplicaError, missing_extra
from replica.search.meaning.messages import Answer, Failed, Progress, Ready, Vector, frame

log = logging.getLogger(__name__)

_NEEDED = ("numpy", "onnxruntime", "tokenizers", "huggingface_hub")
_MAX_CHARS = 4000
_ANSWER_S = 30.0
_ANSWER: msgspec.msgpack.Decoder[Answer] = msgspec.msgpack.Decoder(Answer)


class ModelError(ReplicaError):
    """The model can't be used, for now."""

    def __init__(self, message: str) -> None:
        super().__init__("internal", message)


def is_installed() -> bool:
    return all(map(find_spec, _NEEDED))


class Embedder:
    def __init__(self, name: str) -> None:
        self.name = name
        self.progress: str | None = None
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()
        self._owed = 0
        """Answers that are still to come. A caller that gave up leaves one for the next to skip."""
        self._size: int | None = None
        self._model: Ready | None = None
        self._is_resting, self._used_at = False, 0.0
        self._waking: asyncio.Task[None] | None = None

    async def rest_after(self, idle_s: float) -> float:
        """Ends the process if it has been idle that long. Returns when to ask again."""
        async with self._turn:
            if (left_s := self._used_at + idle_s - asyncio.get_running_loop().time()) > 0:
                return left_s
            if not self._is_resting:
                await self.stop()
                self._is_resting = True
        return idle_s

    async def _wake(self) -> None:
        """If this fails, `check` says so, and the model is loaded as at a start."""
        was = self._model
        try:
            if await self.start() != was:
                await self.stop()
        except ModelError:
            await self.stop()
        finally:
            self._is_resting, self._waking = False, None

    async def start(self) -> Ready:
        if not is_installed():
            raise ModelError(missing_extra("semantic", "it"))
        self.progress, self._owed, self._size = "loading", 0, None
        try:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "replica.search.meaning.model", self.name),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,
                cwd=Path(__file__).parents[3],
                env={"HF_HUB_DISABLE_TELEMETRY": "1", "OMP_NUM_THREADS": "1", **os.environ},
            )
            while isinstance(answer := await self._receive(), Progress):
                log.info("the search model %s: %s", self.name, answer.text)
                self.progress = answer.text
        except OSError as error:
            raise ModelError(f"its process can't be started: {error}") from error
        finally:
            self.progress = None
        assert isinstance(answer, Ready)
        self._model, self._used_at = answer, asyncio.get_running_loop().time()
        return answer

    async def _receive(self) -> Answer:
        assert self._process is not None
        answers = self._process.stdout
        assert answers is not None
        try:
            self._size = self._size or int.from_bytes(await answers.readexactly(4))
            answer, self._size = _ANSWER.decode(await answers.readexactly(self._size)), None
        except asyncio.IncompleteReadError:
            raise ModelError("its process ended") from None
        if isinstance(answer, Failed):
            raise ModelError(answer.reason)
        return answer

    async def embed(self, text: str) -> bytes:
        async with self._turn:
            self._used_at = asyncio.get_running_loop().time()
            if self._is_resting:
                self._waking = self._waking or asyncio.create_task(self._wake())
                await asyncio.shield(self._waking)
            self.check()
            assert self._process is not None
            assert self._process.stdin is not None
            self._process.stdin.write(frame(text[:_MAX_CHARS].encode(errors="replace").decode()))
            self._owed += 1
            try:
                async with asyncio.timeout(_ANSWER_S):
                    while self._owed:
                        answer = await self._receive()
                        self._owed -= 1
            except TimeoutError:
                await self.stop()
                raise ModelError(f"it gave no answer within {_ANSWER_S:g} s") from None
            assert isinstance(answer, Vector)
            return answer.values

    def check(self) -> None:
        if not self._is_resting and (self._process is None or self._process.returncode is not None):
            raise ModelError("its process ended")

    async def ended(self) -> None:
        if self._process:
            await self._process.wait()

    async def stop(self) -> None:
        self._is_resting = False
        if process := self._process:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
