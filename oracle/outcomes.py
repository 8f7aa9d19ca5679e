"""What a statement gives, and when two results are the same."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any

Row = tuple[Any, ...]
Rows = list[Row]

# Matching each row with every other takes quadratic time.
MAX_MATCHED_ROWS = 300
SHOWN_ROWS = 12
SHOWN_CHARACTERS = 600
REASON_CHARACTERS = 110


@dataclass(frozen=True)
class Failure:
    """An error, a crash or a hang."""

    message: str

    @property
    def is_fatal(self) -> bool:
        return self in (CRASHED, HUNG)

    def reason(self) -> str:
        """The message without its names and numbers, so that failures of one kind are equal."""
        text = " ".join(self.message.split("\nLINE ")[0].split())
        text = re.split(r" caused by (?!a bug)", text)[-1]
        text = re.sub(r"line \d+, column \d+: |This issue was likely.*|; did you mean.*", "", text)
        text = re.sub(r"(unknown column).*", r"\1", text)
        text = re.sub(r"(Valid fields|Did you mean|Candidate functions|at Line:).*", "", text)
        text = re.sub(r"(No field named|column|field name|field) [\w\"]+\.\S+", r"\1 _", text)
        text = re.sub(r"(?<!function )(?<!\w)'[^']*'|\"[^\"]*\"", "_", text)
        text = re.sub(r"(?<![A-Za-z\d])-?\d[\d.]*|\b[a-z]\d+\b", "N", text)
        text = re.sub(r"(\w)(\(| \{ ).*", r"\1", text)
        return text[:REASON_CHARACTERS].strip()


CRASHED = Failure("crashed")
HUNG = Failure("hung")
Outcome = Rows | Failure


@dataclass(frozen=True)
class Comparer:
    """Numbers of any type agree to a tolerance, and a date equals its midnight."""

    relative: float
    absolute: float
    exact: tuple[type, ...] = (int,)
    """The types of numbers that get no tolerance from each other."""
    naive_is_utc: bool = False

    def equal(self, a: Any, b: Any) -> bool:
        if a == b:
            return True
        if isinstance(a, self.exact) and isinstance(b, self.exact):
            return False
        if isinstance(a, int | float | Decimal) and isinstance(b, int | float | Decimal):
            if math.isnan(a) and math.isnan(b):
                return True
            return math.isclose(a, b, rel_tol=self.relative, abs_tol=self.absolute)
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and all(map(self.equal, a, b))
        if isinstance(a, dict) and isinstance(b, dict):
            return a.keys() == b.keys() and all(self.equal(a[key], b[key]) for key in a)
        if self.naive_is_utc:
            a, b = _without_zone(a), _without_zone(b)
        return bool(_as_timestamp(a) == _as_timestamp(b))

    def agree(self, expected: Rows, actual: Rows, *, ordered: bool) -> bool:
        if len(expected) != len(actual):
            return False
        if self.equal(expected, actual):
            return True
        if ordered:
            return False
        if self.equal(sorted(expected, key=_sort_key), sorted(actual, key=_sort_key)):
            return True
        # Numbers that are nearly equal may still have been sorted apart.
        return len(expected) <= MAX_MATCHED_ROWS and self._match(expected, actual)

    def _match(self, expected: Rows, actual: Rows) -> bool:
        left = list(actual)
        for row in expected:
            place = next((i for i, other in enumerate(left) if self.equal(row, other)), None)
            if place is None:
                return False
            del left[place]
        return True


def _as_timestamp(value: Any) -> Any:
    return datetime.combine(value, time()) if type(value) is date else value


def _without_zone(value: Any) -> Any:
    """Every zoned time is in UTC by now."""
    return value.replace(tzinfo=None) if type(value) is datetime else value


def _sort_key(value: Any) -> str:
    if isinstance(value, int | float | Decimal):
        return f"{float(value) + 0.0:.6e}"
    if isinstance(value, list | tuple):
        return "\0".join(map(_sort_key, value))
    return str(_without_zone(_as_timestamp(value)))


def shown(outcome: Outcome) -> str:
    """An outcome on one line."""
    if isinstance(outcome, Failure):
        return "error: " + " ".join(outcome.message.split())[:SHOWN_CHARACTERS]
    rows = " ".join(f"({', '.join(map(_shown_value, row))})" for row in outcome[:SHOWN_ROWS])
    more = f" ... of {len(outcome)} rows" if len(outcome) > SHOWN_ROWS else ""
    return (rows[:SHOWN_CHARACTERS] or "no rows") + more


def _shown_value(value: Any) -> str:
    return "NULL" if value is None else repr(value) if isinstance(value, str) else str(value)
