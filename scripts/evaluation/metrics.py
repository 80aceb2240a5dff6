"""The paper's six metrics, and Markdown tables of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Key = tuple[str, str, str]

COLUMNS = (
    *("Final accuracy", "False certainty", "Decision error"),
    *("Conflict recall", "Abstention quality", "Recoverability"),
)


@dataclass(frozen=True)
class Task:
    key: Key
    accepted: tuple[str, ...]
    """Empty where the right thing is to abstain."""
    is_correction: bool = False


@dataclass(frozen=True)
class Outcome:
    task: Task
    answer: str | None
    surfaced: bool
    """Whether the surface showed a contradiction."""
    disputed: bool
    """Whether there was one to show."""

    @property
    def right(self) -> bool:
        return self.answer in (self.task.accepted or (None,))

    @property
    def wrong(self) -> bool:
        return self.answer is not None and not self.right


def share(flags: Iterable[bool]) -> str:
    counted = list(flags)
    return (
        f"{sum(counted) / len(counted):.1%} ({sum(counted)}/{len(counted)})" if counted else "n/a"
    )


def six(outcomes: Sequence[Outcome]) -> list[str]:
    return [
        share(o.right for o in outcomes),
        share(o.wrong for o in outcomes),
        share(o.wrong for o in outcomes if o.answer is not None),
        share(o.surfaced for o in outcomes if o.disputed),
        share(o.answer is None for o in outcomes if not o.task.accepted),
        share(o.right for o in outcomes if o.task.is_correction),
    ]


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))
