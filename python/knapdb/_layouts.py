"""Recasts the layouts of Polars and PyArrow that Arrow's Rust importer fails on."""

import sys
from typing import Any

from ._errors import DataError


def of_polars(frame: Any) -> object:
    """Polars exports an object as its address, and values of no type in a form that Arrow refuses."""
    polars = sys.modules["polars"]
    if objects := [name for name, kind in frame.schema.items() if kind == polars.Object]:
        raise DataError(f"column {objects[0]!r} holds Python objects; cast it or drop it")
    # By position, because Polars takes a name such as `*` or `^a$` for a pattern.
    casts = [polars.nth(at).cast(_typed(kind)) for at, kind in enumerate(frame.dtypes) if _lacks_a_type(kind)]
    return frame.with_columns(casts) if casts else frame


def _lacks_a_type(kind: Any) -> bool:
    polars = sys.modules["polars"]
    if isinstance(kind, polars.Struct):
        return any(_lacks_a_type(field.dtype) for field in kind.fields)
    return _lacks_a_type(kind.inner) if isinstance(kind, polars.List | polars.Array) else kind == polars.Null


def _typed(kind: Any) -> Any:
    """`kind`, with text wherever it has no type."""
    polars = sys.modules["polars"]
    if isinstance(kind, polars.Struct):
        return polars.Struct({field.name: _typed(field.dtype) for field in kind.fields})
    if isinstance(kind, polars.List):
        return polars.List(_typed(kind.inner))
    if isinstance(kind, polars.Array):
        return polars.Array(_typed(kind.inner), kind.size)
    return polars.String if kind == polars.Null else kind


def of_pyarrow(data: Any) -> Any:
    """The importer moves a struct twice by the offset of a struct or a fixed-size list around it. A copy
    has no offsets."""
    import pyarrow

    if not any(_nests_a_struct(_unpacked(field.type)) for field in data.schema):
        return data
    reader = pyarrow.RecordBatchReader.from_stream(data)
    fields = [field.with_type(_unpacked(field.type)) for field in reader.schema]
    schema = pyarrow.schema(fields, reader.schema.metadata)

    def copied(array: Any) -> Any:
        if _unpacked(array.type) != array.type:
            return array.dictionary_decode()
        return pyarrow.concat_arrays([array]) if _nests_a_struct(array.type) and _is_moved(array) else array

    batches = [pyarrow.record_batch(list(map(copied, batch.columns)), schema=schema) for batch in reader]
    return pyarrow.RecordBatchReader.from_batches(schema, batches)


def _unpacked(kind: Any) -> Any:
    """A copy of a dictionary would share its values, and their offsets."""
    from pyarrow import types

    return kind.value_type if types.is_dictionary(kind) and _nests_a_struct(kind.value_type) else kind


def _nests_a_struct(kind: Any, is_within: bool = False) -> bool:
    from pyarrow import types

    kind = getattr(kind, "storage_type", kind)
    if types.is_struct(kind) and is_within:
        return True
    passes_offset_on = types.is_struct(kind) or types.is_fixed_size_list(kind) or types.is_union(kind)
    return any(_nests_a_struct(kind.field(at).type, passes_offset_on) for at in range(kind.num_fields))


def _is_moved(array: Any) -> bool:
    """Whether it has an offset at any depth."""
    array = getattr(array, "storage", array)
    if array.offset or not array.type.num_fields:
        return bool(array.offset)
    if hasattr(array, "field"):
        return any(_is_moved(array.field(at)) for at in range(array.type.num_fields))
    return _is_moved(array.values)
