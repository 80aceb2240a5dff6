"""Commits a group of writes in one transaction, in which each succeeds or fails by itself."""

import sqlite3
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from replica.store import admission
from replica.store.ledger import Ledger
from replica.store.transaction import Changes, Transaction

Work = Callable[[Transaction], Any]


class Outcome(NamedTuple):
    result: Any = None
    error: Exception | None = None


def commit(ledger: Ledger, group: Sequence[Work]) -> tuple[list[Outcome], list[Changes]]:
    """Nearly every group succeeds whole, so only a second attempt pays for savepoints."""
    for attempt in (_together, _in_turn) if len(group) > 1 else (_together,):
        try:
            with ledger.transaction() as tx:
                outcomes = attempt(tx, group)
        except Exception as error:  # noqa: BLE001 - handed to the request that caused it
            if len(group) == 1:
                return [Outcome(error=error)], []
        else:
            return outcomes, [tx.changes]
    # Storage failed. On a disk that is nearly full, the small ones may still fit.
    alone = [commit(ledger, [work]) for work in group]
    return [outcome for (outcome,), _ in alone], [each for _, made in alone for each in made]


def _together(tx: Transaction, group: Sequence[Work]) -> list[Outcome]:
    outcomes = [Outcome(work(tx)) for work in group]
    admission.settle(tx)
    return outcomes


def _in_turn(tx: Transaction, group: Sequence[Work]) -> list[Outcome]:
    outcomes = []
    for work in group:
        try:
            with tx.or_nothing():
                outcomes += _together(tx, [work])
        except sqlite3.Error:
            raise
        except Exception as error:  # noqa: BLE001 - handed to the request that caused it
            outcomes.append(Outcome(error=error))
    return outcomes
