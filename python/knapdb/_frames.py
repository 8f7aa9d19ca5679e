"""Turns users' tables into Arrow streams, with whichever packages they have."""

import importlib.util
import sys
from collections.abc import Mapping
from typing import Any

from . import _layouts, _native, _pandas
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
        if _is_a(data, "polars", "Series"):
            data = data.struct.unnest() if _is_a(data.dtype, "polars", "Struct") else data.to_frame()
        if _is_a(data, "pyarrow", "ChunkedArray") and _is_a(data.type, "pyarrow", "StructType"):
            data = sys.modules["pyarrow"].table(data.flatten(), [field.name for field in data.type])
        if _is_a(data, "polars", "DataFrame"):
            data = _layouts.of_polars(data)
        if _is_a(data, "pyarrow", "Table", "RecordBatch", "RecordBatchReader"):
            data = _layouts.of_pyarrow(data)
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


def _of_pandas(frame: Any) -> tuple[object, bool]:
    """NaN becomes NULL."""
    columns = _pandas.named_columns(frame)
    if importlib.util.find_spec("pyarrow") is None:
        return _of_columns(list(columns)), False
    import pandas
    import pyarrow

    def converted(columns: list[tuple[str, Any]]) -> Any:
        parts = {name: values.reset_index(drop=True) for name, values in columns}
        return pyarrow.Table.from_pandas(pandas.DataFrame(parts, copy=False), preserve_index=False)

    def convertible(name: str, values: Any) -> Any:
        try:
            pyarrow.array(values, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):
            return _pandas.as_text(name, values) if values.dtype == object else values
        return values

    try:
        table = converted(columns)
    except (pyarrow.ArrowException, OverflowError):
        table = converted([(name, convertible(name, values)) for name, values in columns])
    return _layouts.of_pyarrow(table).__arrow_c_stream__(), True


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
