"""The type objects and constructors of DB-API 2.0, and Arrow's time zones."""

import datetime
import zoneinfo


class _Types:
    """Equal to the `type_code` of each Arrow type in one of these families, whatever its width."""

    def __init__(self, *families: str) -> None:
        self._families = families

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other.partition("(")[0].rstrip("0123456789") in self._families
        return other is self

    def __hash__(self) -> int:
        return hash(self._families)


STRING = _Types("Utf", "LargeUtf", "Utf8View")
BINARY = _Types("Binary", "LargeBinary", "BinaryView", "FixedSizeBinary")
NUMBER = _Types("Int", "UInt", "Float", "Decimal")
DATETIME = _Types("Date", "Time", "Timestamp")
ROWID = _Types()

Binary = bytes
Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime
DateFromTicks = datetime.date.fromtimestamp
TimestampFromTicks = datetime.datetime.fromtimestamp


def TimeFromTicks(ticks: float) -> datetime.time:
    """The local time of day at so many seconds after the epoch."""
    return datetime.datetime.fromtimestamp(ticks).time()


def time_zone(name: str) -> datetime.tzinfo:
    """The zone that Arrow calls `name`: an offset such as `+05:30`, or a place."""
    if name in ("UTC", "Z"):
        return datetime.UTC
    if not name.startswith(("+", "-")):
        return zoneinfo.ZoneInfo(name)
    digits = name[1:].replace(":", "")
    offset = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return datetime.timezone(-offset if name[0] == "-" else offset)
