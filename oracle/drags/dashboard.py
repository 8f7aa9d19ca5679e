"""A few charts under shared filters, of which one moves at a time."""

from dataclasses import dataclass
from random import Random

from .table import SUBJECTS, Subject

KEYS = (
    *("small", "mid", "d", "s", "name", "tag", "flag", "odd", "single", "tail"),
    *(
        "floor(x / 50.0)",
        "ceil(x / 400.0)",
        "floor(mid / 200.0)",
        "floor(odd / 10)",
        "small % 5",
        "mid > 1000",
    ),
    *("date_trunc('month', ts)", "date_trunc('day', ts)", "date_trunc('week', tz)", "CAST(ts AS DATE)"),
    *("extract(hour FROM ts)", "extract(dow FROM ts)", "extract(hour FROM tz)", "extract(month FROM d)"),
    *("CAST(tz AS DATE)", "upper(s)", "substr(name, 37, 1)", "tag || s", "coalesce(tag, 'none')", "wide > 0"),
    "CASE WHEN x < 0 THEN 'low' WHEN small > 10 THEN 'high' END",
    "CASE WHEN flag THEN small ELSE -1 END",
    "CASE WHEN small <> 0 THEN mid % small END",
    "floor(price / 100)",
    "TRY_CAST(substr(s, 2) AS INT)",
)
SUMMED = (
    *(
        "small",
        "mid",
        "x",
        "single",
        "price",
        "tail",
        "small * mid",
        "x * small",
        "price * small",
        "abs(small)",
    ),
    *("CASE WHEN small > 15 THEN 1 ELSE 0 END", "CASE WHEN s = 'k1' THEN x END", "length(s)"),
)
STEADY = (
    *("s LIKE '%1%'", "name LIKE '%, 3%'", "tag LIKE '%3'", "s ILIKE 'K2%'", "s IN ('k0', 'k3', 'new')"),
    *("x IS NULL", "small IS NOT NULL", "flag", "NOT flag", "flag IS NOT TRUE", "tag <> 't1'", "tag IS NULL"),
    *("(small < 0 OR x > 100)", "(s = 'k1' OR tag = 't2' OR mid IS NULL)", "mid % 3 = 1", "small < x"),
    *(
        "extract(dow FROM tz) IN (0, 6)",
        "odd > 0",
        "small NOT IN (1, 2, NULL)",
        "price > x",
        "mid % 1000 <> 7",
    ),
)


def _aggregate(rng: Random) -> str:
    summed, ordered = rng.choice(SUMMED), rng.choice([*SUMMED, "wide", "odd", "d", "ts", "tz"])
    spread = rng.choice(["stddev", "var_samp", "var_pop", "stddev_pop"])
    calls = ["count(*)", "count(*)", f"count({rng.choice(KEYS)})", f"sum({summed})", f"min({ordered})"]
    calls += [
        f"max({ordered})",
        f"avg(CAST({summed} AS DOUBLE))",
        f"{spread}({rng.choice(['x', 'mid', 'x * small'])})",
    ]
    call = rng.choice([*calls, f"count(DISTINCT {rng.choice(['small', 'tag'])})"])
    return call if rng.random() < 0.75 else f"{call} FILTER (WHERE {rng.choice(STEADY)})"


class Chart:
    def __init__(self, rng: Random) -> None:
        keys = rng.sample(KEYS, rng.choice([0, 1, 1, 1, 2]))
        if len(keys) > 1 and {"mid", "name", "single"} & set(keys):
            keys.pop()
        items = [f"{key} AS k{at}" for at, key in enumerate(keys)]
        items += [f"{_aggregate(rng)} AS a{at}" for at in range(rng.choice([1, 1, 2, 4]))]
        names = ", ".join(f"k{at}" for at in range(len(keys)))
        ending = f" GROUP BY {names}" if keys else ""
        ending += " HAVING count(*) > 3" if rng.random() < 0.1 else ""
        self.is_ordered = bool(keys) and rng.random() < 0.3
        if self.is_ordered:
            order = ", ".join(f"k{at} NULLS LAST" for at in range(len(keys)))
            ending += f" ORDER BY count(*) DESC, {order} LIMIT 10"
        self.text = rng.choice(
            [
                "SELECT {items} FROM t{where}{ending}",
                "SELECT {items} FROM t{where}{ending}",
                "SELECT {items} FROM v AS own{where}{ending}",
                "WITH f AS (SELECT * FROM t{where}) SELECT {items} FROM f{ending}",
                "SELECT {items} FROM (SELECT * FROM t WHERE id % 11 > 0) AS f{where}{ending}",
                "SELECT {items} FROM (SELECT * REPLACE (mid + 1 AS mid) FROM v{where}) AS f{ending}",
            ]
        ).format(items=", ".join(items), ending=ending, where="{}")

    def sql(self, terms: list[str]) -> str:
        return self.text.format(f" WHERE {' AND '.join(terms)}" if terms else "")


@dataclass
class Brush:
    subject: Subject
    form: str
    start: float
    width: float

    def sql(self) -> str:
        low, middle, high = (
            self.subject.value(min(1, self.start + self.width * part)) for part in (0, 0.5, 1)
        )
        return self.form.format(of=self.subject.sql, low=low, middle=middle, high=high)


FORMS = (
    *["{of} >= {low} AND {of} < {high}", "{of} BETWEEN {low} AND {high}"] * 2,
    *("{of} > {low}", "{of} <= {high}", "{of} = {low}", "{of} <> {low}", "{of} IN ({low}, {middle}, {high})"),
    *("{of} NOT BETWEEN {low} AND {high}", "({of} < {low} OR {of} = {middle} OR {of} > {high})"),
)


class Dashboard:
    def __init__(self, rng: Random) -> None:
        self.rng, self.charts = rng, [Chart(rng) for _ in range(rng.randint(1, 4))]
        self.steady = rng.sample(STEADY, rng.choice([0, 0, 1, 2]))
        self.subjects = rng.sample(SUBJECTS, rng.randint(1, 4))
        self.brushes: list[Brush] = []

    def move(self) -> None:
        """Drags the last brush, or now and then takes up another, clears one, or does nothing."""
        rng, roll = self.rng, self.rng.random()
        if roll < 0.1 or not self.brushes:
            subject = rng.choice(self.subjects)
            self.brushes = [brush for brush in self.brushes if brush.subject is not subject]
            self.brushes.append(
                Brush(subject, rng.choice(FORMS), rng.random() / 2, rng.choice([0.01, 0.3, 0.8]))
            )
        elif roll < 0.13:
            self.brushes.pop(rng.randrange(len(self.brushes)))
        elif roll < 0.5:
            self.brushes[-1].width = abs(self.brushes[-1].width + rng.gauss(0, 0.05))
        elif roll < 0.95:
            self.brushes[-1].start = abs(self.brushes[-1].start + rng.gauss(0, 0.05)) % 1

    def frame(self) -> list[tuple[str, bool]]:
        """Each chart's query, and whether its rows are in order."""
        terms = [*self.steady, *(brush.sql() for brush in self.brushes)]
        return [(chart.sql(terms), chart.is_ordered) for chart in self.charts]
