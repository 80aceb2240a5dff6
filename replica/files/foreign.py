"""Records of other memory systems, as `note` and `relation` claims.

Whatever a record holds besides goes to the claim's provenance, so that no field is lost.
"""

from replica.files.cells import field_name
from replica.files.text import Warn
from replica.memory.values import Json

DEFAULT_NAMESPACE = "memory"

Row = dict[str, Json]

_OWNERS = ("user_id", "agent_id", "run_id", "app_id")
_TIMES = ("updated_at", "created_at", "timestamp")
_TEXTS = ("text", "content", "observation", "value")


def translate(record: Row, warn: Warn) -> list[Row] | None:
    """The claims that a foreign record stands for, or None if it is not one."""
    if "subject" in record:
        return None
    if record.get("type") == "entity" or _spelled(record, "entity_type"):
        return _notes(record)
    if record.get("type") == "relation" or _spelled(record, "relation_type"):
        kind = _spelled(record, "relation_type") or "relationType"
        return [_relation(_untagged(record, "relation"), "from", kind, "to", "mcp-memory")]
    if "relationship" in record:
        to = "destination" if "destination" in record else "target"
        return [_relation(record, "source", "relationship", to, "mem0")]
    text = _text_of(record)
    return [_memory(record, text, warn)] if text else None


def is_foreign(record: Row) -> bool:
    try:
        return translate(record, lambda _: None) is not None
    except ValueError:  # which names its fault when it is read
        return True


def _text_of(record: Row) -> str | None:
    """A record with a part of a key is a claim that lacks the rest."""
    if "memory" in record:
        return "memory"
    if {"subject", "predicate"} & set(map(field_name, record)):
        return None
    return next((name for name in ("text", "content", "fact", "note") if name in record), None)


def _spelled(record: Row, *names: str) -> str | None:
    """The first of these that the record has a value for, in snake_case or camelCase."""
    has = {name.replace("_", "").lower(): name for name, v in record.items() if v not in (None, "")}
    return next(filter(None, (has.get(name.replace("_", "")) for name in names)), None)


def _untagged(record: Row, tag: str) -> Row:
    return {name: value for name, value in record.items() if (name, value) != ("type", tag)}


def _merged(own: Row, record: Row, *used: str | None) -> Row:
    """A name that is taken gets `original_` before it."""
    for name, value in record.items():
        if name not in used and value is not None:
            while name in own:
                name = f"original_{name}"
            own = {**own, name: value}
    return own


def _time(record: Row) -> Json:
    return record[name] if (name := _spelled(record, *_TIMES)) else None


def _notes(entity: Row) -> list[Row]:
    kind, observations = _spelled(entity, "entity_type") or "entityType", entity.get("observations")
    if not isinstance(entity.get("name"), str):
        raise ValueError("an entity needs `name`, as text")
    if not isinstance(observations, list | None):
        raise ValueError("`observations` must be a list")
    shared = {"source": "mcp-memory", "entity_type": entity.get(kind, "")}
    shared = _merged(shared, _untagged(entity, "entity"), "name", kind, "observations")
    notes = []
    # An entity with nothing observed about it is kept too, with its type as its one note.
    for observed in observations or [shared["entity_type"]]:
        said = observed if isinstance(observed, dict) else {"text": observed}
        if (text := next((name for name in _TEXTS if name in said), None)) is None:
            raise ValueError(f"an observation needs its text, in one of {', '.join(_TEXTS)}")
        note = {"subject": entity["name"], "predicate": "note", "value": said[text]}
        note["timestamp"] = _time(said) or _time(entity)
        notes.append(note | {"provenance": _merged(shared, said, text)})
    return notes


def _relation(record: Row, subject: str, kind: str, to: str, source: str) -> Row:
    for name in (subject, kind, to):
        if not isinstance(record.get(name), str):
            raise ValueError(f"a relation needs `{name}`, as text")
    return {
        "subject": record[subject],
        "predicate": "relation",
        "value": {"type": record[kind], "to": record[to]},
        "timestamp": _time(record),
        "provenance": _merged({"source": source}, record, subject, kind, to),
    }


def _memory(record: Row, text: str, warn: Warn) -> Row:
    if not isinstance(record[text], str):
        raise ValueError(f"`{text}` must be text")
    if (owner := _spelled(record, *_OWNERS)) is None:
        warn("memories that name no user, agent, run or app were filed under `unknown`")
    return {
        "subject": str(record[owner]) if owner else "unknown",
        "predicate": "note",
        "value": record[text],
        "timestamp": _time(record),
        "provenance": _merged({"source": "mem0"} if text == "memory" else {}, record, text),
    }
