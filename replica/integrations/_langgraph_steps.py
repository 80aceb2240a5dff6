"""Where in a graph's run a put is made, and whether two were made side by side."""

from langchain_core.runnables import ensure_config

from replica.memory.values import Json


def current() -> list[Json]:
    """The step and the task, for the graph and each subgraph below it. Empty outside a run."""
    config = ensure_config().get("configurable", {})
    steps, tasks = config.get("checkpoint_map") or {}, config.get("checkpoint_ns", "").split("|")
    above = ("|".join(tasks[:depth]) for depth in range(len(tasks)))
    return [[str(steps[at]), task] for at, task in zip(above, tasks, strict=True) if at in steps]


def are_parallel(ours: list[Json], theirs: Json) -> bool:
    """Whether they part as two tasks of one step. `theirs` is any writer's word."""
    for own, other in zip(ours, theirs if isinstance(theirs, list) else (), strict=False):
        if own != other:
            return isinstance(other, list) and other[:1] == own[:1]
    return False
