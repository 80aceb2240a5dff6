"""Runs one experiment through the public API, and prints its table as Markdown."""

import argparse
import asyncio
from pathlib import Path

from scripts.evaluation import (
    agent_loop,
    agentbench,
    citations,
    handles,
    locomo,
    look_alikes,
    multi_hop,
    prompts,
    rivals,
)

_SEARCHES = {
    "look-alikes": (look_alikes.run, "rivals in other words", "JSON Lines of `text` and `about`"),
    "rivals": (rivals.run, "rivals as agents word them", "JSON Lines of labelled pairs"),
    "prompts": (prompts.run, "facts for prompts", "JSON Lines of prompts and their needs"),
    "locomo": (locomo.run, "evidence recall of search", "locomo10.json, or a part of it"),
    "multi-hop": (
        multi_hop.run,
        "questions that take several facts",
        "the Conflict_Resolution split",
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/evaluate", description=__doc__)
    experiments = parser.add_subparsers(dest="experiment", required=True)
    bench = experiments.add_parser("memoryagentbench", help="questions on conflicting facts")
    bench.add_argument("file", type=Path, help="the Conflict_Resolution split, Parquet or JSON")
    bench.add_argument("--seconds-per-fact", type=float, default=1.0)
    loop = experiments.add_parser("agent-loop", help="acting with a budget of checks")
    loop.add_argument("--checks", type=int, default=75)
    for generated in (loop, experiments.add_parser("handles", help="claim_id against claim_ref")):
        generated.add_argument("--seed", type=int, default=0)
        generated.add_argument("--tasks", type=int, default=300)
    cited = experiments.add_parser("citations", help="cited lines, across this project's history")
    cited.add_argument("--commits", nargs=2, default=["f858788", "52a50c0"], metavar=("OLD", "NEW"))
    cited.add_argument("--spans", type=int, default=1000)
    cited.add_argument("--seed", type=int, default=0)
    for name, (_, purpose, file) in _SEARCHES.items():
        search = experiments.add_parser(name, help=purpose)
        search.add_argument("file", type=Path, help=file)
        search.add_argument("--model", help="a hub name or a folder; by default, words alone")
        if name == "rivals":
            search.add_argument("--judge", nargs=2, metavar=("URL", "NAME"), help="a chat model")
    options = parser.parse_args()

    if options.experiment == "agent-loop":
        print(asyncio.run(agent_loop.run(options.seed, options.tasks, options.checks)))
    elif options.experiment == "citations":
        old, new = options.commits
        print(citations.run(old, new, options.spans, options.seed))
    elif options.experiment == "handles":
        print(asyncio.run(handles.run(options.seed, options.tasks)))
    else:
        try:
            if getattr(options, "judge", None):
                print(asyncio.run(rivals.judged(options.file, options.model, *options.judge)))
            elif options.experiment in _SEARCHES:
                print(asyncio.run(_SEARCHES[options.experiment][0](options.file, options.model)))
            else:
                print(asyncio.run(agentbench.run(options.file, options.seconds_per_fact)))
        except (OSError, ValueError) as error:
            parser.exit(1, f"error: {options.file}: {error}\n")


if __name__ == "__main__":
    main()
