"""What a run found. The tallies of runs over different seeds add up."""

import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from .judge import MEANINGS, Verdict

MAX_REFUSED_SHARE = 0.02
HEADINGS: dict[Verdict, str] = {
    "unjudged": "Not judged, by DuckDB's message",
    "duckdb wrong": "DuckDB's faults",
    "refused": "Refusals, by message",
    "different": "Wrong answers, by the constructs left after shrinking",
}


@dataclass
class Tally:
    seeds: list[int] = field(default_factory=list)
    verdicts: Counter[str] = field(default_factory=Counter)
    ran: Counter[str] = field(default_factory=Counter)
    """For each construct, the statements with it that KnapDB answered or refused."""
    with_rows: Counter[str] = field(default_factory=Counter)
    """Those that gave the right rows, and at least one."""
    refused: Counter[str] = field(default_factory=Counter)
    groups: Counter[str] = field(default_factory=Counter)
    """By a verdict, a colon and the name of the group."""
    examples: dict[str, str] = field(default_factory=dict)
    """The shortest of each group."""

    def offer(self, group: str, example: str) -> None:
        self.examples[group] = min(example, self.examples.get(group, example), key=len)

    def add(self, other: "Tally") -> None:
        self.seeds = sorted(self.seeds + other.seeds)
        for name in ("verdicts", "ran", "with_rows", "refused", "groups"):
            getattr(self, name).update(getattr(other, name))
        for group, example in other.examples.items():
            self.offer(group, example)

    def save(self, path: Path) -> None:
        aside = path.with_name(path.name + ".new")
        aside.write_text(json.dumps(vars(self)), encoding="utf-8")
        aside.replace(path)

    @staticmethod
    def load(path: Path) -> "Tally":
        tally = Tally()
        tally.add(Tally(**json.loads(path.read_text(encoding="utf-8"))))
        return tally

    @property
    def is_passing(self) -> bool:
        few_refused = self.verdicts["refused"] < MAX_REFUSED_SHARE * self.verdicts.total()
        return few_refused and not self.verdicts["different"]

    def coverage(self) -> str:
        lines = [f"{'Construct':30}{'ran':>10}{'with rows':>10}{'refused':>10}"]
        for name in sorted(self.ran, key=str.lower):
            lines.append(f"{name:30}{self.ran[name]:10}{self.with_rows[name]:10}{self.refused[name]:10}")
        return "\n".join(lines)

    def findings(self, verdict: Verdict, limit: int, with_examples: bool) -> str:
        groups = [each for each in self.groups.most_common() if each[0].startswith(f"{verdict}:")]
        lines = [f"{HEADINGS[verdict]}: {len(groups)} groups"]
        for group, count in groups[:limit]:
            lines.append(f"{count:7} {group.partition(': ')[2]}")
            if with_examples and group in self.examples:
                lines.append(f"\n{self.examples[group]}")
        return "\n".join(lines)

    def summary(self) -> str:
        total = self.verdicts.total()
        lines = [
            f"{self.verdicts[verdict]:9} {self.verdicts[verdict] / max(total, 1):7.2%}  {verdict}: {meaning}"
            for verdict, meaning in MEANINGS.items()
        ]
        span = f", from {self.seeds[0]} to {self.seeds[-1]}" if self.seeds else ""
        return "\n".join([*lines, f"{total:9} statements of {len(self.seeds)} seeds{span}"])
