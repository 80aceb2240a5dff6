"""Splits Markdown into notes that can each be read alone: a bullet, a paragraph or a table's row.

A note starts with its headings, and with the words that lead to its list. A code block stays with
the sentence that leads to it.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import yaml
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode as Node

_FRONT_MATTER = re.compile(
    r"\A---[ \t]*\n((?:(?:[\w-]+[ \t]*:|[ \t]|- |#).*\n|\n)*?)(?:---|\.\.\.)[ \t]*(?:\n|\Z)"
)
_IMPORT = re.compile(r"(?<!\S)@([\w.~/][^\s]*)")
_CODE = "fence", "code_block"
_LISTS = "bullet_list", "ordered_list"
_SCOPES = "globs", "paths", "applyTo"
_MAX_LEAD_CHARS = 160
_MAX_DEPTH = 100


class Note(NamedTuple):
    text: str
    first: int
    last: int


class Document(NamedTuple):
    notes: list[Note]
    front_matter: dict[str, str]
    imports: list[str]
    """What it names after an `@`, outside code."""


def parser() -> MarkdownIt:
    return MarkdownIt("commonmark", {"maxNesting": _MAX_DEPTH}).enable("table")


def read(text: str) -> Document:
    """Its line ends must be line feeds. Spaces that an editor may change make no other note."""
    text = "\n".join(line.rstrip() for line in text.replace("\xa0", " ").split("\n"))
    fields, notes = dict[str, str](), list[Note]()
    if (match := _FRONT_MATTER.match(text)) and (fields := _fields(match[1])):
        size = match[0].rstrip("\n").count("\n") + 1
        text = "\n" * size + text[match.end() :]
        if said := ": ".join(filter(None, map(fields.get, ("name", "title", "description")))):
            notes.append(Note(said, 1, size))
    scope = next(filter(None, map(fields.get, _SCOPES)), "")
    top = (
        [f"For {scope}"] if scope and scope != "**" and fields.get("alwaysApply") != "true" else []
    )
    top += filter(None, [fields.get("name") or fields.get("title")])
    tree, lines = Node(parser().parse(text)), text.split("\n")
    notes += _Splitter(lines, top).notes(tree.children)
    plain = (node.content for node in tree.walk() if node.type == "text")
    imports = [name.rstrip(".,;:!?)") for content in plain for name in _IMPORT.findall(content)]
    return Document(
        [*{note.text: note for note in reversed(notes)}.values()][::-1], fields, imports
    )


def _fields(front_matter: str) -> dict[str, str]:
    """Cursor's `globs: *.rs` is no YAML, so each field is read by itself, or else taken as text."""
    found = {}
    for name, rest in re.findall(
        r"(?m)^([\w-]+)[ \t]*:(.*(?:\n(?:[ \t]|- |(?=\n)).*)*)", front_matter
    ):
        value = rest
        with suppress(yaml.YAMLError, RecursionError, TypeError):
            parsed = (
                yaml.load(f"field:{rest}", yaml.BaseLoader)["field"] if rest[:1].isspace() else rest
            )
            if isinstance(parsed, list) and all(isinstance(one, str) for one in parsed):
                value = ", ".join(parsed)
            elif isinstance(parsed, str) and " #" not in rest:
                value = parsed
        found[name] = " ".join(value.split())
    return found


def _span(first: Node, last: Node) -> tuple[int, int]:
    return (first.map or (0, 0))[0] + 1, (last.map or (0, 0))[1]


def _words(node: Node) -> str:
    if node.type in _CODE:
        fence = node.markup or "```"
        return f"\n{fence}{node.info if node.markup else ''}\n{node.content.rstrip()}\n{fence}\n"
    content = node.children[0].content if node.children else node.content
    return " ".join(line.strip() for line in content.strip().split("\n"))


def _leads_on(text: str) -> bool:
    return text.rstrip("*_ ").endswith((":", "\uff1a")) or bool(
        re.fullmatch(r"\*\*[^*]+\*\*", text)
    )


def _as_lead(text: str) -> str:
    """Of a long one, the last sentence."""
    line = text.partition("\n")[0]
    if len(line) > _MAX_LEAD_CHARS:
        line = re.split(r"(?<=[.!?\u3002])\s+", line)[-1 if _leads_on(line) else 0]
    return line if len(line) <= _MAX_LEAD_CHARS else line[:_MAX_LEAD_CHARS] + "…"


class _Splitter:
    def __init__(self, lines: Sequence[str], top: Sequence[str]) -> None:
        self._lines, self._headings = lines, [(0, text) for text in top]
        self._covered = set[int]()

    def notes(self, blocks: Sequence[Node]) -> list[Note]:
        found = [*self._blocks(blocks, "")]
        # The parser keeps no block for a link's definition, nor for what is nested too deep.
        for number, line in enumerate(self._lines, 1):
            if (
                number not in self._covered
                and any(map(str.isalnum, line))
                and not re.fullmatch(r"[\s>]*\d+[.)]\s*", line)
            ):
                found.append(Note(line.strip(), number, number))
        return found

    def _cover(self, first: int, last: int) -> None:
        self._covered.update(range(first, last + 1))

    def _note(self, lead: str, text: str, first: int, last: int) -> Note:
        self._cover(first, last)
        while last > first and not self._lines[last - 1].strip():
            last -= 1
        under = " > ".join(heading for _, heading in self._headings)
        said = f"{lead} {text}".strip() if not text.startswith("\n") else lead + text
        return Note(
            (f"{under}: {said}" if under and said else under or said)
            .strip()
            .replace(" \n```", "\n```"),
            first,
            last,
        )

    def _blocks(
        self, blocks: Sequence[Node], lead: str, number: str = "", *, is_item: bool = False
    ) -> Iterator[Note]:
        at, for_next = 0, lead
        while at < len(blocks):
            block, at = blocks[at], at + 1
            own_lead, for_next = for_next, lead
            following = blocks[at] if at < len(blocks) else None
            if block.type == "heading":
                yield from self._heading(block, following, lead)
            elif block.type in _LISTS:
                for item in block.children:
                    step = f"{item.info}. " if block.type == "ordered_list" else ""
                    yield from self._blocks(item.children, own_lead, step, is_item=True)
            elif block.type == "table":
                yield from self._table(block, own_lead)
            elif block.type == "blockquote":
                yield from self._blocks(block.children, own_lead)
            elif block.type != "hr":
                parts = [block]
                # A bullet's paragraphs belong together, and so does what a colon announces.
                while at < len(blocks) and (
                    blocks[at].type in _CODE
                    or (
                        blocks[at].type == "paragraph"
                        and (
                            is_item
                            or (parts[-1].type == "paragraph" and _leads_on(_words(parts[-1])))
                        )
                    )
                ):
                    parts, at = [*parts, blocks[at]], at + 1
                text, number = number + " ".join(map(_words, parts)), ""
                span, opens = (
                    _span(block, parts[-1]),
                    at < len(blocks) and blocks[at].type in (*_LISTS, "table", "blockquote"),
                )
                if opens and (is_item or _leads_on(text)) and blocks[at].children:
                    for_next = f"{lead} {_as_lead(text.strip())}".strip()
                    if _leads_on(text) and _as_lead(text) == text and _has_words(blocks[at]):
                        self._cover(*span)
                        continue
                    for_next += "" if _leads_on(for_next) else " -"
                yield self._note(lead, text, *span)

    def _heading(self, block: Node, following: Node | None, lead: str) -> Iterator[Note]:
        level = int(block.tag[1])
        self._headings = [pair for pair in self._headings if pair[0] < level]
        if text := _words(block):
            self._headings.append((level, text))
        self._cover(*_span(block, block))
        has_body = (
            following
            and _has_words(following)
            and (following.type != "heading" or int(following.tag[1]) > level)
        )
        if text and not has_body:
            yield self._note(lead, "", *_span(block, block))

    def _table(self, table: Node, lead: str) -> Iterator[Note]:
        head, *rows = (row for part in table.children for row in part.children)
        names = [*map(_words, head.children)]
        self._cover(*_span(head, head))
        for row in rows or [head]:
            first, last = _span(row, row)
            cells = zip(
                names if rows else [""] * len(names), map(_words, row.children), strict=True
            )
            text = "; ".join(f"{name}: {cell}" if name else cell for name, cell in cells if cell)
            # The parser drops the cells for which there is no column.
            if len(
                re.split(r"(?<!\\)\|", (line := self._lines[first - 1].strip()).strip("|"))
            ) > len(names):
                text = f"{' | '.join(names)}: {line}"
            if text:
                yield self._note(lead, text, first, last)


def _has_words(block: Node) -> bool:
    return any(
        node.type in ("inline", "html_block", *_CODE) and node.content for node in block.walk()
    )
