"""Records of other memory systems, as `note` and `relation` claims."""

from msgspec import Struct

from replica.api import fields
from replica.memory.values import Json

DEFAULT_NAMESPACE = "memory"

Row = dict[str, Json]


class _Entity(Struct, rename="camel"):
    name: str
    entity_type: str = ""
    observations: tuple[str, ...] = ()


class _Mem0(Struct):
    memory: str
    user_id: str | int | None = None
    agent_id: str | None = None
    run_id: str | None = None
    created_at: Json = None
    updated_at: Json = None


def translate(record: Row) -> list[Row] | None:
    """The claims that a foreign record stands for, or None if it is not one."""
    if "subject" in record:
        return None
    if record.get("type") == "entity" or "entityType" in record:
        return _notes(fields.check(record, _Entity))
    if record.get("type") == "relation" or "relationType" in record:
        return [_relation(record, "from", "relationType", "to", "mcp-memory")]
    if "relationship" in record:
        to = "destination" if "destination" in record else "target"
        return [_relation(record, "source", "relationship", to, "mem0")]
    return [_memory(record)] if "memory" in record else None


def _notes(entity: _Entity) -> list[Row]:
    provenance = {"source": "mcp-memory", "entity_type": entity.entity_type}
    # An entity with nothing observed about it is kept too, with its type as its one note.
    return [
        {"subject": entity.name, "predicate": "note", "value": text, "provenance": provenance}
        for text in entity.observations or (entity.entity_type,)
    ]


def _relation(record: Row, subject: str, kind: str, to: str, source: str) -> Row:
    for name in (subject, kind, to):
        if not isinstance(record.get(name), str):
            raise ValueError(f"a relation needs `{name}`, as text")
    return {
        "subject": record[subject],
        "predicate": "relation",
        "value": {"type": record[kind], "to": record[to]},
        "provenance": {"source": source},
    }


def _memory(record: Row) -> Row:
    memory = fields.check(record, _Mem0)
    rest = {name: item for name, item in record.items() if name != "memory" and item is not None}
    return {
        "subject": str(memory.user_id or memory.agent_id or memory.run_id or "unknown"),
        "predicate": "note",
        "value": memory.memory,
        "timestamp": memory.updated_at or memory.created_at,
        "provenance": {**rest, "source": "mem0"},
    }
