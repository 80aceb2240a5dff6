"""Prints what programs can rely on in whichever version this interpreter imports, as JSON."""

import inspect
import json
from importlib import import_module
from importlib.util import find_spec

import replica
from replica.api import openapi
from replica.integrations import langgraph
from replica.mcp.tools import Toolbox


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    listed = [p for p in found if p.name != "self"]
    return {
        p.name: {"kind": p.kind.name, "default": repr(p.default)}
        | ({"position": at} if p.kind <= p.POSITIONAL_OR_KEYWORD else {})
        for at, p in enumerate(listed)
    }


def _class(kind):
    members = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    found = {
        name: {"awaited": inspect.iscoroutinefunction(member), "takes": _parameters(member)}
        if inspect.isfunction(member) or inspect.ismethod(member)
        else {}
        for name, member in members.items()
    }
    if inspect.isfunction(kind.__init__) and kind is not replica.Replica:
        found["__init__"] = _parameters(kind.__init__)
    return found | {"fields": dict(enumerate(getattr(kind, "__match_args__", ())))}


def _command(command):
    arguments = [p.name for p in command.params if p.param_type_name == "argument"]
    flags = {
        flag: {"default": repr(p.default), "required": p.required, "many": p.multiple}
        for p in command.params
        for flag in p.opts
    }
    below = {name: _command(sub) for name, sub in getattr(command, "commands", {}).items()}
    return {"arguments": dict(enumerate(arguments)), "flags": flags, "commands": below}


def _tools():
    toolbox = Toolbox(None, None, None, False)
    schemas = {name: toolbox.input_schema(tool) for name, tool in toolbox.tools.items()}
    return {
        name: {
            "required": s["required"],
            "fields": {n: _takes(f) for n, f in s["properties"].items()},
        }
        for name, s in schemas.items()
    }


def _takes(field):
    """Bounds and defaults are no longer spelled out to a model, and null is always taken."""
    field = field["anyOf"][0] if len(field.get("anyOf", ())) == 2 else field
    return {name: field[name] for name in ("type", "enum") if name in field}


cli = import_module("replica.cli.app" if find_spec("replica.cli.app") else "replica.cli.commands")
classes = {name: getattr(replica, name) for name in replica.__all__}
classes |= {name: getattr(langgraph, name) for name in langgraph.__all__}
surface = {
    "python": {name: _class(kind) for name, kind in classes.items()},
    "commands": _command(cli.build()),
    "routes": openapi.document(),
    "tools": _tools(),
}
print(json.dumps(surface))
