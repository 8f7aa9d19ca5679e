"""The values of one round. They are few, so that rows, constants and other tables' rows often meet."""

from random import Random

from .tree import Node, Type

SQL_TYPES: dict[Type, str] = {
    "int": "BIGINT",
    "decimal": "DECIMAL(18,2)",
    "float": "DOUBLE PRECISION",
    "text": "VARCHAR",
    "bool": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "zoned": "TIMESTAMPTZ",
    "interval": "INTERVAL",
}

SMALL_INTEGERS = ["0", "1", "2", "3", "4", "5", "7", "-1", "-2", "10"]
LARGE_INTEGERS = ["127", "128", "-129", "32768", "2147483647", "-2147483649", "9223372036854775807"]
DECIMALS = ["0.00", "1.00", "2.00", "0.05", "-0.05", "1.10", "-2.50", "99.95", "9999999.99"]
# Any sum of these is exact, in whatever order it is taken.
EXACT_FLOATS = ["0.0", "1.0", "2.0", "0.5", "-2.5", "3.25", "1024.0"]
SPECIAL_FLOATS = ["NaN", "Infinity", "-Infinity", "-0.0"]
ROUNDED_FLOATS = ["0.1", "-0.3", "1e20", "-1e20", "1e-20", "9007199254740992.0"]
TEXTS = ["", "a", "A", "b", "ab", "a ", "a_b", "a%", "it''s", "é", "prefix shared 1", "prefix shared 2"]
DATES = ["2025-01-31", "2024-02-29", "2025-03-30", "2025-10-26", "2025-07-01", "2025-03-09", "1969-12-31"]
# Around midnight, and in and around the hours that Oslo and New York skip and repeat.
TIMESTAMPS = [
    *("2025-01-31 00:00:00", "2024-02-29 23:59:59.999999", "2025-03-29 23:30:00", "2025-03-30 02:30:00"),
    *("2025-10-26 00:30:00", "2025-10-26 02:30:00", "2025-07-01 00:00:00", "2025-06-30 22:30:00"),
    *("2025-03-09 02:30:00", "2025-11-02 01:30:00", "2025-11-02 05:30:00", "1969-12-31 23:59:59.5"),
]
FAR_DATES = ["2300-06-15", "9000-12-31", "1650-01-01"]
INTERVALS = [
    *("1 day", "24 hours", "1 month", "30 days", "36 hours", "90 minutes", "0 seconds", "-1 day"),
    *("1 month 1 day", "31 days", "-2 hours"),
]
# The libraries part ways on summer time in the far future, so far dates keep to zones that have none.
STEADY_ZONES = ["UTC", "Asia/Tokyo", "Asia/Kolkata"]
ZONES = [*STEADY_ZONES, "Europe/Oslo", "Europe/Oslo", "America/New_York", "Australia/Lord_Howe"]


def literal(kind: Type, text: str | None) -> Node:
    """Spelled so that it has the same type in each dialect."""
    node = Node("", type=kind, is_literal=True)
    if text is None:
        node.template, node.tag = f"CAST(NULL AS {SQL_TYPES[kind]})", "NULL"
    elif kind == "int":
        node.template = f"({text})" if text.startswith("-") else text
    elif kind == "bool":
        node.template = text
    elif kind == "text":
        node.template, node.variants = f"'{text}'", {"postgres": f"CAST('{text}' AS TEXT)"}
    elif kind in ("decimal", "float"):
        node.template = f"CAST('{text}' AS {SQL_TYPES[kind]})"
        if kind == "float" and text[0].isdigit() and "e" not in text:
            node.template, node.variants = f"{text}e0", {"postgres": node.template}
    else:
        node.template = f"{SQL_TYPES[kind]} '{text}'"
    return node


class Values:
    def __init__(self, random: Random) -> None:
        self.random = random
        self.has_extremes = random.random() < 0.2
        self.far_dates = far = FAR_DATES if random.random() < 0.15 else []
        self.zones = STEADY_ZONES if far else ZONES
        self.session_zone = random.choice(self.zones) if random.random() < 0.6 else None
        specials = random.sample(SPECIAL_FLOATS, random.choice([0, 2, 4]))
        self.exact_floats = random.sample(EXACT_FLOATS, 4) + specials
        self.pools: dict[Type, list[str]] = {
            "int": SMALL_INTEGERS[:4] + random.sample(SMALL_INTEGERS, 4),
            "decimal": random.sample(DECIMALS, 5),
            "float": self.exact_floats + random.sample(ROUNDED_FLOATS, 3),
            "text": random.sample(TEXTS, 5),
            "bool": ["TRUE", "FALSE"],
            "date": random.sample(DATES, 4) + far,
            "timestamp": random.sample(TIMESTAMPS, 5),
            "zoned": [f"{time}+00" for time in random.sample(TIMESTAMPS, 5)],
            "interval": random.sample(INTERVALS, 6),
        }

    def constant(self, kind: Type) -> Node:
        draw = self.random.random()
        if draw < 0.04:
            return literal(kind, None)
        if kind == "int" and self.has_extremes and draw < 0.15:
            return literal(kind, self.random.choice(LARGE_INTEGERS))
        # A TIMESTAMP column of nanoseconds cannot hold these, and one refused row would cost the whole round.
        if kind == "timestamp" and self.far_dates and draw < 0.3:
            return literal(kind, f"{self.random.choice(self.far_dates)} 12:00:00")
        return literal(kind, self.random.choice(self.pools[kind]))

    def varied(self, tree: Node) -> Node:
        """The same tree with other constants."""
        return tree.rewritten(
            lambda node: self.constant(node.type) if node.is_literal and node.type else None
        )
