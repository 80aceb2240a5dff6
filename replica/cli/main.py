"""The entry point. It imports next to nothing, since a hook runs before every prompt."""

import gc
import sys
from itertools import takewhile

_WHERE = {"--home", "--socket"}
_HOOK_OPTIONS = {*_WHERE, "--host", "--namespace", "--agent"}
_COLLECT_EVERY = 50_000
"""Allocations. At Python's default, collecting takes a sixth of the time that imports do."""


def _split(arguments: list[str]) -> tuple[dict[str, str], list[str]]:
    """The options that say where the replica is, and the rest."""
    where = {}
    while arguments and (name := arguments[0].partition("=")[0]) in _WHERE and arguments[1:]:
        first, *arguments = arguments
        where[name] = first.partition("=")[2] if "=" in first else arguments.pop(0)
    return where, arguments


def _hook(where: dict[str, str], words: list[str]) -> None:
    """Hosts take other exit codes for a veto, so even a bad command line ends with 0."""
    from replica.agents import hook
    from replica.agents.dialects import EVENTS
    from replica.home import Home

    given, words = dict[str, str](), words[:]
    while words:
        name, has_value, value = words.pop(0).partition("=")
        takes_next = name in _HOOK_OPTIONS and not has_value and words
        given[name] = words.pop(0) if takes_next else value
    event = next((name for name in EVENTS["claude"] if name in given), None)
    host = next((name for name in EVENTS if name == given.get("--host")), None)
    unknown = given.keys() - {event, *_HOOK_OPTIONS, "--no-capture", "--branches"}
    if event is None or host is None or unknown:
        print("error: see `replica hook --help` for its event and its options", file=sys.stderr)
        return
    given = where | given
    options = hook.Options(
        event,
        host,
        given.get("--namespace"),
        "--no-capture" not in given,
        given.get("--agent"),
        "--branches" in given,
    )
    hook.run(Home.locate(given.get("--home"), given.get("--socket")), options)


def main() -> None:
    gc.set_threshold(_COLLECT_EVERY)
    where, arguments = _split(sys.argv[1:])
    if arguments[:1] == ["hook"] and {"--help", "-h"}.isdisjoint(arguments):
        _hook(where, arguments[1:])
        return
    from replica.cli.running import run

    options = takewhile(lambda word: word != "--", arguments[1:])
    run(where, arguments, {word.partition("=")[0] for word in options} & _WHERE)
