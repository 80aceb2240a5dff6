"""A client marks the sources that it writes, and checks those it reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from msgspec import to_builtins
from msgspec.structs import replace

from replica.api import reads, writes
from replica.api.branches import Branch
from replica.checkouts import pointers, remarks
from replica.client.methods import Call

if TYPE_CHECKING:
    from replica.checkouts.checkout import Checkout

R = TypeVar("R")


def _checkout(folder: Path) -> "Checkout | None":
    from replica.checkouts.checkout import Checkout  # most calls need none

    return Checkout.at(folder)


def mark(requests: Sequence[object], folder: Path | None) -> list[str]:
    """Sources are named from the checkout's top, and get their marks. Returns warnings."""
    citing = [
        r for r in requests if isinstance(r, writes.ClaimRequest) and r.sources and not r.marks
    ]
    if not (folder and citing and (checkout := _checkout(folder))):
        return []
    warnings = []
    for request in citing:
        named = []
        for source in request.sources:
            try:
                pointer = checkout.locate(source, folder)
                if pointer and (made := checkout.mark(pointer)):
                    request.marks[source := str(pointer)] = made
                elif not pointer and pointers.parse(source).first and "://" not in source:
                    raise ValueError("this checkout has no such file")
            except ValueError as error:
                warnings.append(f"no reader can check the source {source!r}: {error}")
            named.append(source)
        request.sources = tuple(named)
    return warnings


def checked(answer: R, folder: Path | None) -> R:
    """An answer whose sources have their states, as of the checkout around a folder."""
    parts = (answer, *getattr(answer, "items", ()))
    has_marks = any(
        getattr(one, "mark", None)
        for part in parts
        for one in (part, *getattr(part, "sources", ()))
    )
    checkout = _checkout(folder) if folder and has_marks else None
    return _checked(answer, checkout) if checkout else answer


def _checked(answer: Any, checkout: "Checkout") -> Any:
    def each(some: Sequence[object]) -> tuple[Any, ...]:
        return tuple(_checked(one, checkout) for one in some)

    match answer:
        case reads.Source() | reads.Citation() if answer.mark:
            return replace(answer, **checkout.check(answer.mark)._asdict())
        case reads.Fact() | reads.View() | reads.Hit() | reads.BriefItem() | Branch():
            return replace(answer, sources=each(answer.sources))
        case reads.Page():
            return replace(answer, items=each(answer.items))
        case reads.Brief():
            items = each(answer.items)
            said = {item.text: remarks.remark(to_builtins(item.sources)) for item in items}
            items = tuple(replace(item, text=item.text + said[item.text]) for item in items)
            return reads.Brief(remarks.with_remarks(answer.text, said), items)
    return answer


def in_checkout(call: Call[R], folder: Path | None) -> Call[R]:
    """The same call, as it is made from a folder."""
    warnings = mark(getattr(call.request, "writes", [call.request]), folder)

    def finish(response: R) -> R:
        answer: Any = checked(call.finish(response), folder)
        if warnings and isinstance(answer, writes.Claimed):
            answer = replace(answer, warnings=(*answer.warnings, *warnings))
        return cast(R, answer)

    return Call(call.endpoint, call.request, call.options, finish)
