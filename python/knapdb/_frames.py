"""Turns users' tables into Arrow streams, with whichever packages they have."""

import importlib.util
import sys
from collections.abc import Mapping
from typing import Any

from . import _native
from ._errors import DataError, Error, ProgrammingError

_TIME_UNITS = {"s": "Second", "ms": "Millisecond", "us": "Microsecond", "ns": "Nanosecond"}
_NUMBERS = {"i": "Int", "u": "UInt", "f": "Float"}


def _is_a(data: object, package: str, *classes: str) -> bool:
    """If nobody has imported a package, `data` is not of it."""
    module = sys.modules.get(package)
    return module is not None and isinstance(data, tuple(getattr(module, name) for name in classes))


def arrow_stream(data: Any) -> tuple[object, bool]:
    """A capsule with the rows of `data`, and whether its owner can still change them in place."""
    try:
        if _is_a(data, "pandas", "DataFrame", "Series"):
            return _of_pandas(data if data.ndim == 2 else data.to_frame())
        if _is_a(data, "polars", "LazyFrame"):
            data = data.collect()
        if _is_a(data, "polars", "DataFrame"):
            data = _of_polars(data)
        if _is_a(data, "pyarrow", "Table", "RecordBatch"):
            data = _of_pyarrow(data)
        if hasattr(data, "__arrow_c_stream__"):
            return data.__arrow_c_stream__(), False
        if _is_a(data, "duckdb", "DuckDBPyConnection"):
            return data.to_arrow_table().__arrow_c_stream__(), False
        if _is_a(data, "numpy", "ndarray") and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            return _of_columns(list(data.items())), False
    except Error:
        raise
    except Exception as error:
        raise DataError(f"cannot read this {type(data).__name__}: {error}") from error
    raise ProgrammingError(
        f"cannot register this {type(data).__name__}: give a path, a data frame, a dict of columns,"
        " or an object with __arrow_c_stream__"
    )


def _of_polars(frame: Any) -> object:
    """Polars exports an object as its address, and a column of no type in a form that Arrow refuses."""
    polars = sys.modules["polars"]
    if objects := [name for name, kind in frame.schema.items() if kind == polars.Object]:
        raise DataError(f"column {objects[0]!r} holds Python objects; cast it or drop it")
    untyped = {name: polars.String for name, kind in frame.schema.items() if kind == polars.Null}
    return frame.cast(untyped) if untyped else frame


def _of_pyarrow(table: Any) -> object:
    """Arrow's Rust importer fails on a slice of a struct within a struct, so that is copied."""
    import pyarrow

    table = pyarrow.table(table) if isinstance(table, pyarrow.RecordBatch) else table
    for at, field in enumerate(table.schema):
        if pyarrow.types.is_struct(field.type) and any(
            pyarrow.types.is_struct(inner.type) for inner in field.type
        ):
            chunks = [pyarrow.concat_arrays([chunk]) if chunk.offset else chunk for chunk in table[at].chunks]
            table = table.set_column(at, field, pyarrow.chunked_array(chunks, field.type))
    return table


def _of_pandas(frame: Any) -> tuple[object, bool]:
    """The named levels of its index become columns, and NaN becomes NULL."""
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=named)
    if periods := [name for name, kind in frame.dtypes.items() if _is_a(kind, "pandas", "PeriodDtype")]:
        raise DataError(f"column {periods[0]!r} holds periods; convert it with .dt.to_timestamp()")
    if importlib.util.find_spec("pyarrow") is None:
        return _of_columns(list(frame.items())), False
    import pyarrow

    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    return pyarrow.Table.from_pandas(frame, preserve_index=False).__arrow_c_stream__(), True


def _of_columns(columns: list[tuple[object, Any]]) -> object:
    return _native.rows_of_columns([(str(name), _column(values)) for name, values in columns]).stream()


def _column(values: Any) -> tuple[str, bytes, bytes] | list[object]:
    if isinstance(values, str | bytes | Mapping):
        raise TypeError(f"a column is a {type(values).__name__}, and not a list or an array")
    is_series = _is_a(values, "pandas", "Series")
    if not is_series and not _is_a(values, "numpy", "ndarray"):
        return list(values)
    import numpy

    if values.ndim != 1:
        raise ValueError(f"a column has {values.ndim} dimensions")
    missing = values.isna().to_numpy() if is_series else numpy.ma.getmaskarray(values)
    data_type = _arrow_type(values.dtype) if isinstance(values.dtype, numpy.dtype) else None
    if data_type is None:
        return [
            None if is_null or value != value else value
            for value, is_null in zip(values.tolist(), missing, strict=True)
        ]
    array = numpy.asarray(values, values.dtype.newbyteorder("="))
    return data_type, array.tobytes(), (missing | (array != array)).tobytes()


def _arrow_type(dtype: Any) -> str | None:
    """The name of the Arrow type that has the same bytes, if any."""
    if dtype.kind in _NUMBERS and dtype.itemsize <= 8:
        return f"{_NUMBERS[dtype.kind]}{dtype.itemsize * 8}"
    unit = _TIME_UNITS.get(dtype.name.partition("[")[2].rstrip("]"))
    return unit and {"M": f"Timestamp({unit}, None)", "m": f"Duration({unit})"}.get(dtype.kind)
