"""`replica demo`. Every line that it prints is read back from a daemon, and checked."""

import time
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

from crypto.envelope import Op, op_id_of, sign
from crypto.ids import from_text
from crypto.keys import SecretKey
from replica.client.importing import import_claims
from replica.errors import ReplicaError
from replica.files.claims import read_claims
from replica.lab.cluster import LocalCluster, best_broker, replica_names, throwaway_cluster
from replica.lab.inspection import offer, view_hash
from replica.store.bodies import ClaimAdded
from replica.times import wall_clock_us

Say = Callable[[str, str | None], None]

_KEY = ("project", "deadline", "date")
_DEADLINES = {"alpha": "2026-03-25", "bravo": "2026-03-26"}
_AGREED = "2026-03-26"
_PORTS = {"alpha": ("API server", 8080), "bravo": ("api-server", 9090)}
_RULE = ("project", "firewall", "allows")
_MERGE_TIMEOUT_S = 3600.0


def _expect(holds: bool, what: str) -> None:
    if not holds:
        raise ReplicaError("mismatch", f"the demo expected {what}, and found otherwise")


def run_demo(claims_file: Path | None, say: Say) -> None:
    if claims_file is not None:
        for _ in read_claims(claims_file, claims_file.stem):  # a bad file stops it before it starts
            pass
    with throwaway_cluster() as cluster:
        demo = _Demo(cluster, say)
        demo.start()
        demo.diverge()
        demo.merge()
        demo.correct()
        demo.reword()
        demo.link()
        demo.forge()
        if claims_file is not None:
            demo.spread(claims_file)
    say("Every check passed. The cluster is stopped, and its files are removed.", "green")


class _Demo:
    def __init__(self, cluster: LocalCluster, say: Say) -> None:
        self._cluster = cluster
        self._say = say
        self._names = replica_names(3)
        self._steps = 0

    def _step(self, title: str) -> None:
        self._steps += 1
        self._say("", None)
        self._say(f"{self._steps}. {title}", "cyan")

    def _line(self, name: str, text: str) -> None:
        self._say(f"   {name:<8} {text}", None)

    def _set_online(self, online: bool) -> None:
        for name in self._names:
            self._cluster[name].set_online(online)

    def _show_fact(self, name: str) -> tuple[str, Sequence[object], str | None]:
        fact = self._cluster[name].get(*_KEY)
        between = " vs " if fact.conflict else ", "
        claims = between.join(f"{claim.value} (by {claim.author})" for claim in fact.claims)
        conflict_id = fact.conflict.conflict_id if fact.conflict else None
        suffix = f"  conflict {conflict_id[:8]}" if conflict_id else ""
        self._line(name, f"{fact.status:<11}{claims}{suffix}".rstrip())
        return fact.status, [claim.value for claim in fact.claims], conflict_id

    def start(self) -> None:
        kind = best_broker()
        broker = "Mosquitto" if kind == "mosquitto" else "the embedded broker"
        self._step(f"Start three daemons, each with its own key and database, and {broker}")
        self._cluster.start_broker(kind)
        self._cluster.add(self._names)
        self._cluster.sync()
        for name in self._names:
            status = self._cluster[name].status()
            pid = self._cluster.processes[name].pid
            self._line(name, f"pid {pid}, key {status.key[:12]}, on {status.broker.url}")

    def diverge(self) -> None:
        self._step("Cut them apart. Two agents record different deadlines")
        self._set_online(False)
        for name, deadline in _DEADLINES.items():
            self._cluster[name].claim(*_KEY, deadline)
        for name in self._names:
            own = [_DEADLINES[name]] if name in _DEADLINES else []
            _expect(self._show_fact(name)[1] == own, f"{name} to see only its own claim")

    def merge(self) -> None:
        self._step("Heal. Neither write wins: every replica shows the same conflict")
        self._set_online(True)
        self._cluster.sync()
        facts = [self._show_fact(name) for name in self._names]
        rivals = "unresolved", list(_DEADLINES.values())
        _expect(all(fact[:2] == rivals for fact in facts), "both deadlines, unresolved")
        _expect(len({fact[2] for fact in facts}) == 1, "one conflict id")

    def correct(self) -> None:
        self._step("charlie checks the calendar, and corrects it")
        self._cluster["charlie"].correct(*_KEY, _AGREED, "confirmed in the release calendar")
        self._cluster.sync()
        for name in self._names:
            status, values, _ = self._show_fact(name)
            _expect(status == "agreed" and set(values) == {_AGREED}, f"{name} to agree")
        history = self._cluster["alpha"].history(*_KEY).items
        retractions = [entry.retraction for entry in history if entry.retraction]
        _expect(len(history) == 4 and len(retractions) == 1, "three claims and a retraction")
        self._line("history", f"keeps all three claims, and why one went: {retractions[0].reason}")

    def reword(self) -> None:
        self._step("Apart again, two agents word one fact differently, and alpha builds on its own")
        self._set_online(False)
        for name, (subject, port) in _PORTS.items():
            claim_id = self._cluster[name].claim(_KEY[0], subject, "port", port).claim_id
            self._line(name, f"{subject} / port: {port}")
            if name == "alpha":
                self._cluster[name].claim(*_RULE, port, derived_from=[claim_id])
                self._line(name, f"firewall / allows: {port}, derived from that")
        self._set_online(True)
        self._cluster.sync()
        pairs = self._cluster["charlie"].suspects().items
        _expect(len(pairs) == 1, "one pair of suspects")
        said = " vs ".join(f"{c.key.subject}: {c.value}" for c in (pairs[0].a, pairs[0].b))
        self._line("charlie", f"no conflict yet, but a suspect: {said}")

    def link(self) -> None:
        self._step(
            "charlie links the spellings, which makes a conflict everywhere, and corrects it"
        )
        charlie, (ours, _), (theirs, port) = self._cluster["charlie"], *_PORTS.values()
        charlie.link(_KEY[0], "same_subject", ours, theirs, reason="one service")
        self._cluster.sync()
        for name in self._names:
            conflict = self._cluster[name].get(_KEY[0], ours, "port").conflict
            values = conflict.distinct_values if conflict else ()
            _expect(len(values) == 2, f"{name} to show both ports")
            self._line(name, f"conflict   {' vs '.join(map(str, values))}")
        charlie.correct(_KEY[0], theirs, "port", port, "read the service's config")
        self._cluster.sync()
        rule = self._cluster["alpha"].get(*_RULE)
        whys = [cause.why for stale in rule.stale for cause in stale.because]
        _expect(whys == ["retracted"], "the firewall rule to be stale")
        self._line(
            "alpha", f"firewall / allows: {rule.values[0]} is stale, since its input was {whys[0]}"
        )

    def forge(self) -> None:
        self._step("Someone forges a deadline in alpha's name, and hands it to bravo")
        bravo = self._cluster["bravo"]
        before, alpha = bravo.status(), from_text(self._cluster["alpha"].status().key)
        outsider, now_us = SecretKey.generate(), wall_clock_us()
        body = ClaimAdded(*_KEY[1:], "2027-01-01")
        own = sign(outsider, from_text(before.cluster), now_us, "ClaimAdded", _KEY[0], body).op
        content = own.content.replace(outsider.public, alpha)
        offer(bravo, [Op(op_id_of(now_us, content), own.signature, content)])
        held = bravo.quarantine().items
        _expect([item.reason for item in held] == ["bad_signature"], "the forgery in quarantine")
        self._line("bravo", f"quarantined it: {held[0].reason}, in the name of {held[0].author}")
        _expect(bravo.status().digest == before.digest, "the op-set to be unchanged")
        _expect(set(self._show_fact("bravo")[1]) == {_AGREED}, "the deadline to be unchanged")

    def spread(self, path: Path) -> None:
        self._step(f"Cut them apart again, and deal out the claims of {path.name}")
        self._set_online(False)
        ops = self._cluster["alpha"].status().ops
        for turn, name in enumerate(self._names):
            share = islice(read_claims(path, path.stem), turn, None, len(self._names))
            added = import_claims(self._cluster[name], share).added
            ops += added
            self._line(
                name, f"{added:,} claims, {self._cluster[name].status().conflicts:,} conflicts"
            )
        self._step("Heal, and compare every byte of the three views")
        started = time.monotonic()
        self._set_online(True)
        self._cluster.sync(timeout=_MERGE_TIMEOUT_S)
        self._line("merged", f"in {time.monotonic() - started:.1f} s")
        results = set()
        for name in self._names:
            status, (view, conflicts) = self._cluster[name].status(), view_hash(self._cluster[name])
            self._line(
                name, f"digest {status.digest[:12]}, view {view[:12]}, {conflicts:,} conflicts"
            )
            _expect(status.ops == ops, f"{name} to hold all {ops:,} ops")
            _expect(status.conflicts == conflicts, f"{name} to surface every conflict")
            results.add((status.digest, view, conflicts))
        _expect(len(results) == 1, "equal digests, views and conflicts")
