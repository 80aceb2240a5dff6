"""Memory as a Markdown page. It has no times or ids, so equal memory gives equal text."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import msgspec

from replica.api.reads import View
from replica.checkouts import pointers
from replica.files.markdown import parser
from replica.memory.links import KINDS
from replica.memory.records import Claim, Key
from replica.memory.view import disputes_of
from replica.printable import printable

_PARSER = parser()
_HARMLESS = {"text", "code_inline", "em_open", "em_close", "strong_open", "strong_close"}


def _inline(text: str) -> str:
    """Code and emphasis stay, and nothing that could load, link, or start a block."""
    text = printable(text).strip()
    kinds = {child.type for token in _PARSER.parseInline(text) for child in token.children or ()}
    if not kinds <= _HARMLESS or re.search(r"&#?\w+;|\\", re.sub("`[^`]*`", "", text)):
        text = re.sub(r"[\\`*_\[\]<&]", r"\\\g<0>", text)
    text = re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", text)
    return re.sub(r"^(?:[#>+=~|\[<-]|[*_](?=[*_ ]*$| )|`(?=``))", r"\\\g<0>", text)


def _item(lead: str, claim: Claim, sources: Iterable[str], tail: str = "") -> str:
    value = (
        claim.value if isinstance(claim.value, str) else msgspec.json.encode(claim.value).decode()
    )
    first, *rest = value.strip("\n").split("\n")
    where = "".join(f" (where {_inline(f'{k}={v}')})" for k, v in sorted(claim.context.items()))
    cited = f" (from {', '.join(map(_inline, sorted(set(sources))))})" if sources else ""
    line = f"- {lead}{_inline(first)}{where}{cited}{tail}"
    if not rest:
        return line
    if re.fullmatch(r"```\w*", rest[0]) and rest[-1] == "```" and len(rest) > 1:
        rest = rest[1:-1]
    fence = "`" * max(3, 1 + max(map(len, re.findall("`+", "\n".join(rest))), default=0))
    lines = (printable(one.expandtabs(4)) for one in rest)
    return "\n  ".join([line, fence, *lines, fence])


def page(views: Iterable[View]) -> Iterator[str]:
    namespace = subject = None
    for view in views:
        sources, claims = defaultdict[str, list[str]](list), {c.claim_id: c for c in view.selected}
        rivals, against = defaultdict[Key, list[Claim]](list), _against(view)
        for one in view.sources:
            sources[one.claim_id] += [] if one.via else [one.source]
        for conflict in view.unresolved:
            rivals[conflict.key] += conflict.candidates if conflict.link_id is None else ()
        for said in view.explanations:
            if (key := said.key).predicate in KINDS:
                continue
            if namespace != key.namespace:
                yield from ([] if namespace is None else [""])
                yield f"# {_inline(namespace := key.namespace)}"
                subject = None
            if subject != key.subject:
                yield from ("", f"## {_inline(subject := key.subject)}", "")
            for dispute in disputes_of(said, view):  # under a linked spelling, no side has its key
                rivals[key] += [c for c in dispute.candidates if c.key == key] or dispute.candidates
            held = {c.claim_ref: c for c in (*rivals[key], *map(claims.__getitem__, said.selected))}
            lead = "" if key.predicate == "note" else f"{_inline(key.predicate)}: "
            for claim in sorted(held.values(), key=lambda one: _order(one, sources[one.claim_id])):
                flag = "**Conflict:** " if claim.claim_ref in against else ""
                tail = "".join(
                    f" (against {text})" for text in sorted(against.get(claim.claim_ref, ()))
                )
                if any(stale.value == claim.value for stale in said.stale):
                    tail += " **(stale)**"
                yield _item(flag + lead, claim, sources[claim.claim_id], tail)


def _against(view: View) -> dict[str, set[str]]:
    """The refs that are in conflict, each with its rivals under other keys."""
    found = defaultdict[str, set[str]](set)
    for conflict in view.surfaced_conflicts:
        for claim in conflict.candidates:
            others = (c.key for c in conflict.candidates if conflict.link_id and c.key != claim.key)
            found[claim.claim_ref].update(_inline(f"{k.subject} / {k.predicate}") for k in others)
    return found


def _order(claim: Claim, sources: list[str]) -> tuple[int, str]:
    """Notes follow their file."""
    line = min((pointers.parse(source).first or 0 for source in sources), default=0)
    return line, msgspec.json.encode([claim.value, claim.context], order="sorted").decode()
