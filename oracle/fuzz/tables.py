"""Random tables, and the statements that make them."""

from dataclasses import dataclass

from .tree import Dialect, Type
from .values import Values, literal

INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64}

# A name has one type in all tables, in any width, so that USING and NATURAL can join any two.
FIELDS: dict[str, tuple[Type, list[str]]] = {
    "a": ("int", [*INTEGER_BITS, "INTEGER", "BIGINT"]),
    "b": ("int", [*INTEGER_BITS, "INTEGER", "BIGINT"]),
    "n": ("decimal", ["DECIMAL(9,2)", "DECIMAL(18,2)", "DECIMAL(28,2)"]),
    "f": ("float", ["DOUBLE PRECISION", "DOUBLE PRECISION", "REAL"]),
    "x": ("float", ["DOUBLE PRECISION"]),
    "s": ("text", ["VARCHAR", "TEXT"]),
    "p": ("bool", ["BOOLEAN"]),
    "d": ("date", ["DATE"]),
    "ts": ("timestamp", ["TIMESTAMP"]),
    "tz": ("zoned", ["TIMESTAMPTZ"]),
    "iv": ("interval", ["INTERVAL"]),
}
# Any sum of `f` is exact, and `iv` is known by its months and days and not only by its length.
EXACT_FIELDS = ("f", "iv")
ROW_COUNTS = [0, 1, 2, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7, 8, 8, 8, 10, 10, 12, 12]


@dataclass(frozen=True)
class Field:
    name: str
    type: Type
    declared: str = ""
    formula: str = ""
    """In a large table, its value in the row numbered `v`."""


@dataclass(frozen=True)
class Table:
    """Its first field, `id`, is unique and never NULL."""

    name: str
    fields: tuple[Field, ...]
    rows: tuple[tuple[str, ...], ...] = ()
    computed_rows: int = 0

    def script(self, dialect: Dialect) -> list[str]:
        fields = ", ".join(f"{field.name} {field.declared}" for field in self.fields)
        if dialect == "postgres":
            fields = fields.replace("TINYINT", "SMALLINT")
        script = [f"CREATE TABLE {self.name} ({fields})"]
        if self.rows:
            rows = ", ".join(f"({', '.join(row)})" for row in self.rows)
            script.append(f"INSERT INTO {self.name} VALUES {rows}")
        if self.computed_rows:
            formulas = ", ".join(f"{field.formula} AS {field.name}" for field in self.fields)
            numbers = f"generate_series(1, CAST({self.computed_rows} AS BIGINT)) AS g(v)"
            script.append(f"INSERT INTO {self.name} SELECT {formulas} FROM {numbers}")
        return script


def small_tables(values: Values) -> list[Table]:
    random = values.random
    names = random.sample([name for name in FIELDS if name not in ("a", "b")], 4)
    return [small_table(values, f"t{i}", ["a", "b", *random.sample(names, 3)]) for i in (1, 2, 3)]


def small_table(values: Values, name: str, names: list[str]) -> Table:
    random = values.random
    count = random.choice(ROW_COUNTS)
    fields = [Field("id", "int", random.choice(["INTEGER", "BIGINT NOT NULL"]))]
    columns = [[str(number) for number in random.sample(range(count + 2), count)]]
    for field_name in names:
        kind, declared = FIELDS[field_name][0], random.choice(FIELDS[field_name][1])
        pool = values.exact_floats if field_name == "f" else values.pools[kind]
        if kind == "int" and values.has_extremes:
            limit = 2 ** (INTEGER_BITS[declared] - 1)
            pool = [*pool, str(limit - 1), str(-limit), str(limit // 2 + 1)]
        null_share = random.choice([0, 0.15, 0.15, 0.3, 0.5])
        if null_share == 0 and random.random() < 0.5:
            declared += " NOT NULL"
        fields.append(Field(field_name, kind, declared))
        columns.append(
            [
                "NULL" if random.random() < null_share else _cell(kind, random.choice(pool))
                for _ in range(count)
            ]
        )
    return Table(name, tuple(fields), tuple(zip(*columns, strict=True)))


def _cell(kind: Type, text: str) -> str:
    return text if kind == "int" else literal(kind, text).sql()
