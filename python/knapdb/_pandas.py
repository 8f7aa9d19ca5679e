"""Gives a pandas frame names and types that a table can have."""

import datetime as dt
import numbers
import sys
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from ._errors import DataError

# Values of one family share a column. The first that a type belongs to counts.
_FAMILIES = (bool, numbers.Number, str, bytes | bytearray, dt.date, dt.time, dt.timedelta, dict, Iterable)
# What pandas calls a column of objects that needs no second look.
_PLAIN = {"string", "bytes", "boolean", "empty", "integer", "floating", "decimal", "time"}


def named_columns(frame: Any) -> list[tuple[str, Any]]:
    """The named levels of its index, and then its columns."""
    levels = [
        (name, sys.modules["pandas"].Series(frame.index.get_level_values(at)))
        for at, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    columns = [*levels, *frame.items()]
    names = _unique([str(name) for name, _ in columns])
    return [(name, _of_one_type(name, values)) for name, (_, values) in zip(names, columns, strict=True)]


def _unique(written: list[str]) -> list[str]:
    """A second `a` becomes `a_2`, as in a file."""
    names: dict[str, None] = {}
    own = set(written)
    for stem in written:
        name, number = stem, 1
        while name in names or (name != stem and name in own):
            number += 1
            name = f"{stem}_{number}"
        names[name] = None
    return list(names)


def _of_one_type(name: str, values: Any) -> Any:
    pandas = sys.modules["pandas"]
    if isinstance(values.dtype, pandas.PeriodDtype):
        raise DataError(f"column {name!r} holds periods; convert it with .dt.to_timestamp()")
    if isinstance(values.dtype, pandas.CategoricalDtype):
        categories = pandas.Series(values.cat.categories)
        mended = _of_one_type(name, categories)
        if mended is categories:
            return values
        return pandas.Series(pandas.api.extensions.take(mended.to_numpy(), values.cat.codes, allow_fill=True))
    if values.dtype != object or pandas.api.types.infer_dtype(values) in _PLAIN:
        return values
    kinds = set(map(type, values[values.notna()]))
    if len({_family(kind) for kind in kinds}) > 1:
        return as_text(name, values)
    times = values[values.notna()] if any(issubclass(kind, dt.date) for kind in kinds) else []
    if len({getattr(time, "tzinfo", None) is None for time in times}) > 1:
        # PyArrow would take a time without a zone for one in UTC.
        return as_text(name, values)
    if dt.date in kinds and len(kinds) > 1:
        # PyArrow would cut each time to its day.
        return _mapped(
            values, lambda day: day if type(day) is not dt.date else dt.datetime.combine(day, dt.time())
        )
    if Decimal in kinds and any(issubclass(kind, float) for kind in kinds):
        return _mapped(values, float)
    return values


def _family(kind: type) -> object:
    numpy = sys.modules["numpy"]
    akin = {numpy.bool_: bool, numpy.datetime64: dt.date, numpy.timedelta64: dt.timedelta}.get(kind, kind)
    return next((family for family in _FAMILIES if issubclass(akin, family)), kind)


def as_text(name: str, values: Any) -> Any:
    """Each value as `str` writes it, for a column that no other type holds."""

    def text(value: object) -> str:
        if all(getattr(type(value), way) is getattr(object, way) for way in ("__str__", "__repr__")):
            raise DataError(f"column {name!r} holds Python objects; cast it or drop it")
        return str(value)

    return _mapped(values, text)


def _mapped(values: Any, change: Any) -> Any:
    changed = [
        None if is_null else change(value) for value, is_null in zip(values, values.isna(), strict=True)
    ]
    return sys.modules["pandas"].Series(changed, dtype=object)
