"""Lets commands share a group of options, written once as the parameters of a function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any, get_args


@dataclass(frozen=True)
class From:
    """`Annotated[T, From(make)]` stands for the parameters of `make`, and gets its result."""

    make: Callable[..., object]


def spread(command: Callable[..., object]) -> Any:
    """The command as typer needs it, with every option as a parameter of its own."""

    @wraps(command)
    def run(**given: object) -> None:
        _call(command, given)

    flat = {p.name: p.replace(kind=Parameter.KEYWORD_ONLY) for p in _flatten(command)}
    run.__annotations__ = {name: parameter.annotation for name, parameter in flat.items()}
    run.__dict__["__signature__"] = Signature([*flat.values()])
    return run


def _parameters(function: Callable[..., object]) -> Iterator[tuple[Parameter, From | None]]:
    for parameter in signature(function).parameters.values():
        yield parameter, next((a for a in get_args(parameter.annotation) if type(a) is From), None)


def _flatten(function: Callable[..., object]) -> Iterator[Parameter]:
    for parameter, group in _parameters(function):
        yield from _flatten(group.make) if group else [parameter]


def _call(function: Callable[..., object], given: dict[str, object]) -> object:
    wanted = _parameters(function)
    return function(**{p.name: _call(g.make, given) if g else given[p.name] for p, g in wanted})
