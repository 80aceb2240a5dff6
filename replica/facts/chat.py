"""Calls an OpenAI-compatible endpoint, and learns what that provider puts up with."""

import asyncio
import json
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

import aiohttp
import msgspec
from msgspec import Meta, Struct

from replica.memory.values import Json, as_text
from replica.times import parse_duration
from sync.endpoint import proxy_for

log = logging.getLogger(__name__)

_MAX_CONCURRENT_CALLS = 4
_MAX_ANSWER_BYTES = 256 * 1024
_MAX_REASON_CHARS = 300
_MAX_OBJECTS = 200
_SHORT_CHARS = 5
_JSON = json.JSONDecoder()
_USUAL_PAUSE_S, _LONGEST_PAUSE_S = 5.0, 3600.0
_OPTIONAL: dict[str, Json] = {"response_format": {"type": "json_object"}, "temperature": 0}


class NoAnswerError(Exception):
    """Its text never quotes the endpoint's reply, since readers of memory see it."""


@dataclass(frozen=True)
class Model:
    url: str
    name: str
    api_key: str | None = field(repr=False)
    timeout: str
    max_calls_per_read: int


class _Part(Struct):
    type: str
    text: str = ""


class _Message(Struct):
    content: str | list[_Part]


class _Choice(Struct):
    message: _Message


class _Completion(Struct):
    choices: Annotated[list[_Choice], Meta(min_length=1)]


class _Reply(NamedTuple):
    status: int
    body: bytes
    retry_after: str | None


class Chat:
    def __init__(self, model: Model) -> None:
        self._model, self._key, parts = model, (model.api_key or "").strip(), urlsplit(model.url)
        path = parts.path.rstrip("/").removesuffix("/chat/completions") + "/chat/completions"
        self._url = parts._replace(path=path).geturl()
        self._in_url = [part.partition("=")[0] + "=" for part in parts.query.split("&") if part]
        """How each of its parameters starts, since one may be a key."""
        self._options = _OPTIONAL
        self._slots, self._probing = asyncio.Semaphore(_MAX_CONCURRENT_CALLS), asyncio.Lock()
        self._is_proven = False
        """Until a call has worked they go one by one, so that a refusal is heard only once."""
        self._paused_until = 0.0

    async def ask(self, instructions: str, question: str, private: Sequence[str]) -> str:
        """`private` are texts in the question that must not reach the log."""
        private = [text for text in private if len(text) > _SHORT_CHARS]
        messages = [
            {"role": "system", "content": instructions},
            {"role": "user", "content": question},
        ]
        async with self._slots:
            if not self._is_proven:
                async with self._probing:
                    if not self._is_proven:
                        return await self._ask(messages, private)
            return await self._ask(messages, private)

    async def _ask(self, messages: Json, private: Sequence[str]) -> str:
        options = self._options
        while True:
            if (left_s := self._paused_until - time.monotonic()) > 0:
                raise NoAnswerError(f"the endpoint asked not to be called for {left_s:.0f} s more")
            reply = await self._post({"model": self._model.name, "messages": messages, **options})
            self._is_proven = reply.status == 200
            if self._is_proven:
                self._options = options
                return _content(reply.body)
            reason = self._reason(reply, private)
            log.warning("the model's endpoint answered HTTP %d: %s", reply.status, reason)
            if reply.status == 429 or (reply.status == 503 and reply.retry_after):
                self._paused_until = time.monotonic() + _pause_s(reply.retry_after)
            if reply.status not in (400, 422) or not options:
                raise NoAnswerError(f"the endpoint answered HTTP {reply.status}")
            blamed = next((name for name in options if name in reason), next(iter(options)))
            log.info("asking again without `%s`", blamed)
            options = {name: value for name, value in options.items() if name != blamed}

    async def _post(self, request: Json) -> _Reply:
        headers = {"Authorization": f"Bearer {self._key}"} if self._key else {}
        try:
            async with (
                asyncio.timeout(parse_duration(self._model.timeout)),
                aiohttp.ClientSession() as session,
                session.post(
                    self._url,
                    json=request,
                    headers=headers,
                    allow_redirects=False,
                    proxy=proxy_for(self._url),
                ) as response,
            ):
                body = b""
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > _MAX_ANSWER_BYTES:
                        raise NoAnswerError(f"the answer is over {_MAX_ANSWER_BYTES // 1024} KiB")
                return _Reply(response.status, body, response.headers.get("Retry-After"))
        except TimeoutError:
            raise NoAnswerError(f"the call timed out after {self._model.timeout}") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise NoAnswerError(f"the call failed with {type(error).__name__}") from None

    def _reason(self, reply: _Reply, private: Sequence[str]) -> str:
        if reply.status == 401:  # these quote a part of the key
            return "it refused the API key"
        text = reply.body.decode(errors="replace")
        with suppress(ValueError, RecursionError):
            found = msgspec.json.decode(reply.body)
            for name in ("error", "detail", "message"):
                found = found.get(name, found) if isinstance(found, dict) else found
            text = as_text(found)
        # Some servers repeat the request, escaped in their own way, so the text is cut there.
        for secret in filter(None, (self._key, *self._in_url, *private)):
            text = text.partition(secret)[0]
        return text.strip()[:_MAX_REASON_CHARS] or "it gave no reason"


def _pause_s(retry_after: str | None) -> float:
    text = retry_after or ""
    with suppress(ValueError):
        seconds = (
            float(text)
            if text[:1].isdigit()
            else parsedate_to_datetime(text).timestamp() - time.time()
        )
        return min(seconds, _LONGEST_PAUSE_S)
    return _USUAL_PAUSE_S


def _content(body: bytes) -> str:
    try:
        said = msgspec.json.decode(body, type=_Completion).choices[0].message.content
    except (ValueError, RecursionError):
        raise NoAnswerError("the answer is not a chat completion") from None
    return said if isinstance(said, str) else "".join(p.text for p in said if p.type == "text")


def objects_in(said: str) -> list[dict[str, Json]]:
    """The JSON objects in an answer that may also have fences and prose."""
    # What a model thinks aloud is no answer, and may quote an object from a stored value.
    text, at, found = said.rpartition("</think>")[2].partition("<think>")[0], 0, []
    for _ in range(_MAX_OBJECTS):
        if (at := text.find("{", at)) < 0:
            break
        try:
            one, at = _JSON.raw_decode(text, at)
            found.append(one)
        except (ValueError, RecursionError):
            at += 1
    return found
