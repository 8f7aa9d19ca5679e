"""Takes apart the values that the native module does not know by their type."""

import datetime
import decimal
import sys
import uuid
from typing import Any

from ._errors import DataError, ProgrammingError

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)


def taken_apart(value: Any) -> tuple[str, object]:
    """The kind of `value`, as `parameters.rs` names it, and what stands for it."""
    pandas, numpy = sys.modules.get("pandas"), sys.modules.get("numpy")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return "plain", None
    if numpy and isinstance(value, numpy.generic):
        return _of_numpy(value)
    match value:
        case int() | decimal.Decimal():
            number = decimal.Decimal(value)
            if not number.is_finite():
                return "plain", float(number)
            if abs(number.adjusted()) > 100:
                raise DataError(f"{number:.3e} has too many digits")
            return "decimal", f"{number:f}"
        case datetime.datetime():
            offset = value.utcoffset()
            count = (datetime.datetime.combine(value.date(), value.time()) - _EPOCH) // _MICROSECOND
            count, zone = (count, "") if offset is None else (count - offset // _MICROSECOND, " utc")
            finer = getattr(value, "nanosecond", 0)
            return (f"nanoseconds{zone}", count * 1000 + finer) if finer else (f"microseconds{zone}", count)
        case datetime.date():
            return "date", (value - _EPOCH.date()).days
        case datetime.time() if value.tzinfo is None:
            return "time", (datetime.datetime.combine(_EPOCH, value) - _EPOCH) // _MICROSECOND
        case datetime.timedelta():
            microseconds = value.seconds * 1_000_000 + value.microseconds
            return "interval", (value.days, microseconds * 1000 + getattr(value, "nanoseconds", 0))
        case bytearray() | memoryview():
            return "plain", bytes(value)
        case uuid.UUID():
            return "plain", str(value)
    raise ProgrammingError(f"SQL has no type for this {type(value).__name__}")


def _of_numpy(value: Any) -> tuple[str, object]:
    """For nanoseconds, `item` gives a bare integer, and for a long float, itself."""
    item = float(value) if value.dtype.kind == "f" else value.item()
    if value.dtype.kind not in "mM" or not isinstance(item, int):
        if isinstance(item, type(value)):
            raise ProgrammingError(f"SQL has no type for this {type(value).__name__}")
        return "plain", item
    if not value.dtype.name.endswith("[ns]"):
        raise DataError(f"{value!r} is out of range, or in a unit that SQL does not have")
    return ("nanoseconds", item) if value.dtype.kind == "M" else ("interval", (0, item))
