"""The figures of one run, as a Markdown table and a plot."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Report:
    costs: dict[str, dict[int, float]] = field(default_factory=dict)
    """Microseconds per op for each kind of work, by the size of the op-set."""

    def note(self, work: str, measured: str) -> None:
        print(f"| {work} | {measured} | | |", flush=True)

    def at_most(self, work: str, value: float, target: float, unit: str, raw: str = "") -> None:
        self._row(work, f"{_spell(value)} {unit}", raw, f"≤ {target:g} {unit}", value <= target)

    def at_least(self, work: str, value: float, target: float, unit: str, raw: str = "") -> None:
        self._row(work, f"{_spell(value)} {unit}", raw, f"≥ {target:g} {unit}", value >= target)

    def _row(self, work: str, measured: str, raw: str, target: str, met: bool) -> None:
        detail = f" ({raw})" if raw else ""
        print(
            f"| {work} | {measured}{detail} | {target} | {'met' if met else 'MISSED'} |", flush=True
        )

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 3.4), layout="constrained")
        axes = figure.subplots()
        for work, points in self.costs.items():
            axes.plot(list(points), list(points.values()), marker="o", label=work)
        axes.set(xscale="log", xlabel="ops in the replica", ylabel="µs per op or read", ylim=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside upper center", ncols=len(self.costs), frameon=False)
        figure.savefig(path, dpi=120)


def _spell(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
