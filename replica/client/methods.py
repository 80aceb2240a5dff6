"""Lets a method be written once, as the call it makes, and block or be awaited by its class."""

from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from functools import wraps
from inspect import iscoroutinefunction
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, overload

from replica.api import fields, writes
from replica.api.endpoints import Endpoint
from replica.api.reads import Page
from replica.limits import MAX_PAGE

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = writes.WriteOptions.__struct_fields__


@dataclass(frozen=True)
class Call(Generic[R]):
    endpoint: Endpoint[Any, R]
    request: fields.Request
    options: writes.WriteOptions = field(default_factory=writes.WriteOptions)
    finish: Callable[[R], R] = lambda response: response


def make(endpoint: Endpoint[Any, R], /, **given: object) -> Call[R]:
    """Check the arguments here, so that a bad one fails alike with or without a daemon."""
    options = {}
    if endpoint.kind == "write":
        options = {name: given.pop(name) for name in _OPTIONS if name in given}
    request = fields.check(given, endpoint.request)
    return Call(endpoint, request, fields.check(options, writes.WriteOptions))


def every(read: Callable[..., Page[R]]) -> Iterator[R]:
    """The items of all its pages."""
    yield from (page := read(limit=MAX_PAGE)).items
    while page.next:
        yield from (page := read(limit=MAX_PAGE, cursor=page.next)).items


def _in_its_branch(client: Any, call: Call[R]) -> Call[R]:
    """For a client from `branch(name)`."""
    place = getattr(client, "_place", None)
    placed: Call[R] = place(call) if place else call
    return placed


class Blocking(Protocol):
    def _send(self, call: Call[R]) -> R: ...


class Awaiting(Protocol):
    async def _send(self, call: Call[R]) -> R: ...


class Method(Generic[P, R]):
    """On a class that sends nothing, the method returns its call."""

    def __init__(self, build: Callable[Concatenate[Any, P], Call[R]]) -> None:
        @wraps(build)
        def blocking(self: Blocking, /, *args: P.args, **kwargs: P.kwargs) -> R:
            return self._send(_in_its_branch(self, build(self, *args, **kwargs)))

        @wraps(build)
        async def awaiting(self: Awaiting, /, *args: P.args, **kwargs: P.kwargs) -> R:
            return await self._send(_in_its_branch(self, build(self, *args, **kwargs)))

        self._build, self._blocking, self._awaiting = build, blocking, awaiting

    @overload
    def __get__(self, instance: Awaiting, owner: type) -> Callable[P, Coroutine[Any, Any, R]]: ...
    @overload
    def __get__(self, instance: Blocking, owner: type) -> Callable[P, R]: ...
    @overload
    def __get__(self, instance: None, owner: type) -> Callable[Concatenate[Any, P], Any]: ...
    @overload
    def __get__(self, instance: object, owner: type) -> Callable[P, Call[R]]: ...
    def __get__(self, instance: object, owner: type) -> Any:
        send = getattr(owner, "_send", None)
        sending = self._awaiting if iscoroutinefunction(send) else self._blocking
        function: Any = sending if send else self._build
        return function.__get__(instance, owner)
