"""What a statement returns."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from . import _display
from ._errors import NotSupportedError, ProgrammingError
from ._native import Rows

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

Row = tuple[Any, ...]


def _package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotSupportedError(f"this needs {name}: pip install {name}") from error


class Result:
    """All the rows of a statement that has finished. They outlive its connection.

    The `fetch` methods and iteration go on from where the last one stopped. The `to_` methods
    always give every row.
    """

    def __init__(self, rows: Rows | None) -> None:
        self._rows, self._position = rows, 0
        self.arraysize = 1
        """How many rows `fetchmany` gives unless told."""

    def _current(self) -> Rows:
        if self._rows is None:
            raise ProgrammingError("no statement has been run")
        return self._rows

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [name for name, _, _ in self._current().columns()]

    @property
    def description(self) -> list[tuple[str, str, None, None, None, None, bool]] | None:
        """For each column, as DB-API has it: its name, its Arrow type, and last whether it may be NULL."""
        if self._rows is None or not self._rows.returns_rows:
            return None
        return [(name, kind, None, None, None, None, nulls) for name, kind, nulls in self._rows.columns()]

    @property
    def rowcount(self) -> int:
        """How many rows the statement returned, changed or copied; or -1."""
        if self._rows is not None and self._rows.returns_rows:
            return len(self._rows)
        return -1 if self._rows is None or self._rows.affected is None else self._rows.affected

    def fetchone(self) -> Row | None:
        """The next row, or None at the end."""
        return next(iter(self.fetchmany(1)), None)

    def fetchmany(self, size: int | None = None) -> list[Row]:
        """The next `size` rows, or as many as are left."""
        rows, size = self._current(), self.arraysize if size is None else size
        if not isinstance(size, int) or size < 0:
            raise ProgrammingError(f"cannot fetch {size!r} rows")
        tuples = rows.tuples(self._position, min(self._position + size, len(rows)))
        self._position += len(tuples)
        return tuples

    def fetchall(self) -> list[Row]:
        """All the rows that are left."""
        return self.fetchmany(len(self._current()))

    def __iter__(self) -> Iterator[Row]:
        return iter(self.fetchone, None)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows in their own schema, shared and not copied."""
        return self._current().stream()

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a PyArrow table, shared and not copied."""
        return _package("pyarrow").table(self)

    def to_polars(self) -> polars.DataFrame:
        """The rows as a Polars frame."""
        frames, rows = _package("polars"), Result(self._current())
        try:
            frame: polars.DataFrame = frames.DataFrame(rows)
        except (Exception, frames.exceptions.PanicException) as error:
            raise NotSupportedError(f"Polars cannot hold this result; cast the column: {error}") from error
        return frame

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame, which may be changed freely. It is far faster with PyArrow."""
        frames, rows = _package("pandas"), self._current()
        if importlib.util.find_spec("pyarrow") is None:
            return frames.DataFrame(rows.tuples(0, len(rows)), columns=self.columns)
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        return object.__repr__(self) if self._rows is None else _display.as_text(self._rows)

    def _repr_html_(self) -> str | None:
        return None if self._rows is None else _display.as_html(self._rows)
