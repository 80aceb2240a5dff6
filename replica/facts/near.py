"""Near keys: those that differ from a key only in case, spacing or punctuation."""

from collections.abc import Iterable
from itertools import islice

from replica.api.reads import Near
from replica.facts.reading import Reading
from replica.limits import MAX_NEAR_KEYS, MAX_NEAR_VALUES
from replica.memory.contexts import Context
from replica.memory.records import Key
from replica.memory.unicode import fold


def spelled_like(reading: Reading, key: Key) -> dict[Key, int]:
    """Its near keys and the key itself, as far as there are any, with their ids."""
    keys = reading.rows.keys_like(key, past=reading.past)
    return {
        other: keys[other]
        for other in sorted(keys)
        if other == key or _folded(other) == _folded(key)
    }


def _folded(key: Key) -> tuple[str, str]:
    return fold(key.subject), fold(key.predicate)


def of_key(
    reading: Reading, key: Key, context: Context | None, like: Iterable[Key] | None = None
) -> tuple[Near, ...]:
    """Those that have active claims, and that no link has made the same key."""
    like = spelled_like(reading, key) if like is None else like
    if not (others := [other for other in like if other != key]):
        return ()
    group = reading.spellings(key.namespace).group
    return _with_values(reading, [other for other in others if group(other) != group(key)], context)


def of_subject(
    reading: Reading, namespace: str, subject: str, context: Context
) -> tuple[Near, ...]:
    same = reading.spellings(namespace).subjects.get(subject, (subject,))
    keys = reading.rows.keys_about(namespace, subject, MAX_NEAR_KEYS, past=reading.past, but=same)
    return _with_values(reading, keys, context)


def _with_values(reading: Reading, keys: list[Key], context: Context | None) -> tuple[Near, ...]:
    found = (Near(key, reading.some_values(key, context, MAX_NEAR_VALUES)) for key in keys)
    return tuple(islice((near for near in found if near.values), MAX_NEAR_KEYS))
