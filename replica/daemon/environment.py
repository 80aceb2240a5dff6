"""Settings from `REPLICA_*` variables, which win over config.toml.

`[broker] ca_file` is `REPLICA_BROKER_CA_FILE`, and a list has commas between its items.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from msgspec import inspect

from replica.api import fields
from replica.daemon.config import Config
from replica.errors import ReplicaError

_PREFIX = "REPLICA_"
_SHORT = {"REPLICA_BROKER": "REPLICA_BROKER_URL"}
_SECRETS = {"REPLICA_BROKER_PASSWORD": "password", "REPLICA_LLM_API_KEY": "api_key"}
"""These hold the secret itself. The config then names the variable, and never has its value."""
_LISTS = {("broker", "url"), ("retention", "expired")}


def variables() -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each with the path of its setting."""
    top = inspect.type_info(Config)
    assert isinstance(top, inspect.StructType)
    for field in top.fields:
        choices = getattr(field.type, "types", [field.type])
        section = next((t for t in choices if isinstance(t, inspect.StructType)), None)
        paths = (
            [(field.name, inner.name) for inner in section.fields] if section else [(field.name,)]
        )
        yield from ((_PREFIX + "_".join(p).upper(), p) for p in paths if p != ("version",))


def overlay(config: Config, environ: Mapping[str, str]) -> Config:
    """A variable that is empty counts as not set, as Compose leaves them."""
    given = {_SHORT.get(name, name): text for name, text in environ.items() if text}
    for name in _SECRETS.keys() & given.keys():
        if f"{name}_FILE" not in given:
            given.setdefault(f"{name}_ENV", name)
    if not (found := {name: path for name, path in variables() if name in given}):
        return config
    table: dict[str, Any] = msgspec.to_builtins(config)
    for secret in _SECRETS.values():  # a new source of a secret takes the old one's place
        for path in found.values():
            if path[-1].startswith(secret):
                for source in ("file", "env"):
                    table.get(path[0], {}).pop(f"{secret}_{source}", None)
    for name, path in found.items():
        section = table.setdefault(path[0], {}) if len(path) > 1 else table
        items = [item.strip() for item in given[name].split(",")]
        section[path[-1]] = items if path in _LISTS and len(items) > 1 else given[name]
    try:
        return fields.check(table, Config, from_text=True)
    except ReplicaError as error:
        raise ReplicaError("invalid_config", f"with {', '.join(found)} set: {error}") from None
