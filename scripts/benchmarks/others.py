"""The same claims through two CRDT libraries, in this process. Neither signs nor persists."""

from collections.abc import Callable
from typing import Any

import loro
import pycrdt

from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

Claims = list[dict[str, Any]]


def _write_loro(claims: Claims) -> bytes:
    document = loro.LoroDoc()  # type: ignore[no-untyped-call]
    entries = document.get_map("claims")
    for number, claim in enumerate(claims):
        entries.insert(str(number), claim)
    return document.export(loro.ExportMode.Updates(loro.VersionVector()))  # type: ignore[no-untyped-call]


def _merge_loro(update: bytes) -> int:
    document = loro.LoroDoc()  # type: ignore[no-untyped-call]
    document.import_(update)
    return len(document.get_map("claims"))


def _write_pycrdt(claims: Claims) -> bytes:
    document: pycrdt.Doc[Any] = pycrdt.Doc()
    entries = document.get("claims", type=pycrdt.Map)
    with document.transaction():
        for number, claim in enumerate(claims):
            entries[str(number)] = claim
    return document.get_update()


def _merge_pycrdt(update: bytes) -> int:
    document: pycrdt.Doc[Any] = pycrdt.Doc()
    document.apply_update(update)
    return len(document.get("claims", type=pycrdt.Map))


def run(report: Report, quick: bool) -> None:
    claims = list(workload.claims(300 if quick else 100_000))
    _measure(report, "Loro", claims, _write_loro, _merge_loro)
    _measure(report, "pycrdt", claims, _write_pycrdt, _merge_pycrdt)


def _measure(
    report: Report,
    name: str,
    claims: Claims,
    write: Callable[[Claims], bytes],
    merge: Callable[[bytes], int],
) -> None:
    v, update = rig.verify_rate(), write(claims)
    if merge(update) != len(claims):
        raise RuntimeError(f"{name} lost claims")
    written = len(claims) / rig.seconds(lambda: write(claims))
    merged = len(claims) / rig.seconds(lambda: merge(update))
    report.note(
        f"{name}, {len(claims):,} claims, unsigned and in memory",
        f"writes at {written / v:.1f} V, merges at {merged / v:.1f} V, "
        f"{len(update) / len(claims):.0f} B per claim",
    )
