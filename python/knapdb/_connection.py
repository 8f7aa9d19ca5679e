"""Connections and cursors."""

from __future__ import annotations

import atexit
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from . import _native
from ._errors import InterfaceError, NotSupportedError, ProgrammingError, Warning
from ._frames import arrow_stream
from ._result import Result

Parameters = Sequence[Any] | Mapping[str, Any] | None

atexit.register(_native.begin_exit)


def _spelled(value: object) -> str:
    """A setting or an option as SQL has it."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _text(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise ProgrammingError(f"{what} must be a str, and not {type(value).__name__}")
    try:
        value.isascii() or value.encode()
    except UnicodeError as error:
        raise ProgrammingError(f"{what} is not valid Unicode: {error}") from error
    return value


def connect(**settings: str | float) -> Connection:
    """A new, empty database. Any setting may be given, such as `threads=2` or `budget="50ms"`."""
    return Connection(**settings)


class Connection:
    """Tables in memory, and SQL over them. Threads may share one. Leaving a `with` block closes it."""

    def __init__(self, **settings: str | float) -> None:
        self._db, self._has_changed = _native.Database(), False
        for name, value in settings.items():
            self._db.set(name, _spelled(value))

    def register(self, name: str, data: object, *, copy: bool = False, **options: object) -> None:
        """Makes `data` the table `name`, in place of any other.

        It may be the path of a file, a folder or a glob, with `options` such as `delimiter=";"`; a
        pandas or Polars frame; a dict of lists or NumPy arrays; or anything with `__arrow_c_stream__`.

        pandas and NumPy data is copied. Arrow data is shared: pass `copy=True` if it is a view of
        memory that will change, as a PyArrow or Polars column made from a NumPy array can be.
        """
        name = _text(name, "a table's name")
        if isinstance(data, str | os.PathLike):
            spelled = [(key, _spelled(value)) for key, value in options.items()]
            for warning in self._db.load(name, os.fsdecode(data), spelled):
                warnings.warn(warning, Warning, stacklevel=2)
            return
        if options:
            raise ProgrammingError(f"the option {next(iter(options))} is for files")
        self._db.check()
        capsule, may_change = arrow_stream(data)
        self._db.register(name, capsule, may_change or bool(copy))

    def table_names(self) -> list[str]:
        """The names of the tables and views, in order."""
        return self._db.table_names()

    def sql(self, query: str, parameters: Parameters = None) -> Result:
        """Runs one statement, with a list of values for each `?`, or a dict for each `:name` or `$name`."""
        return Result(self._run(query, parameters))

    def _run(self, query: str, parameters: Parameters) -> _native.Rows:
        query = _text(query, "a statement")
        if parameters is None or isinstance(parameters, list | tuple):
            rows = self._db.query(query, list(parameters or ()))
        elif isinstance(parameters, Mapping):
            names = [_text(name, "a parameter's name") for name in parameters]
            rows = self._db.query(query, list(parameters.values()), names)
        elif isinstance(parameters, Iterable) and not isinstance(parameters, str | bytes | set):
            rows = self._db.query(query, list(parameters))
        else:
            raise ProgrammingError(
                f"parameters must be a list or a dict, and not {type(parameters).__name__}"
            )
        if not rows.returns_rows:
            self._has_changed = True
        for warning in rows.warnings:
            warnings.warn(warning, Warning, stacklevel=3)
        return rows

    def cursor(self) -> Cursor:
        """A new cursor, for one thread at a time."""
        self._db.check()
        return Cursor(self)

    def execute(self, query: str, parameters: Parameters = None) -> Cursor:
        """Runs one statement on a new cursor."""
        return self.cursor().execute(query, parameters)

    def executemany(self, query: str, parameters: Iterable[Parameters]) -> Cursor:
        """Runs a statement once for each set of parameters, on a new cursor."""
        return self.cursor().executemany(query, parameters)

    def commit(self) -> None:
        """Has nothing to do: each statement takes effect alone."""
        self._db.check()
        self._has_changed = False

    def rollback(self) -> None:
        """Fails if anything but a query has run since the last commit or rollback: it cannot be undone."""
        has_changed = self._has_changed
        self.commit()
        if has_changed:
            raise NotSupportedError("nothing was rolled back: each statement takes effect alone")

    def interrupt(self) -> None:
        """Stops every statement and load that other threads are running."""
        self._db.interrupt()

    def close(self) -> None:
        """Stops what is running and frees the tables. It may be called again."""
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Cursor(Result):
    """The result of the last statement that it ran."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(None)
        self.connection = connection
        self._is_closed = False
        self._total: int | None = None

    def _check(self) -> None:
        if self._is_closed:
            raise InterfaceError("the cursor is closed")

    def _current(self) -> _native.Rows:
        self._check()
        return super()._current()

    @property
    def rowcount(self) -> int:
        """How many rows the last call returned, changed or copied; or -1."""
        return super().rowcount if self._total is None else self._total

    def execute(self, query: str, parameters: Parameters = None) -> Self:
        """Runs one statement, as `Connection.sql` does."""
        self._check()
        self._rows, self._position, self._total = None, 0, None
        self._rows = self.connection._run(query, parameters)
        return self

    def executemany(self, query: str, parameters: Iterable[Parameters]) -> Self:
        """Runs a statement once for each set of parameters. If one fails, the earlier ones stand."""
        self._check()
        if not isinstance(parameters, Iterable):
            raise ProgrammingError("executemany takes a list of sets of parameters")
        self._rows = None
        self._total = sum(max(self.execute(query, each).rowcount, 0) for each in parameters)
        return self

    def setinputsizes(self, sizes: object) -> None:
        """Required by DB-API, which lets it do nothing."""

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """Required by DB-API, which lets it do nothing."""

    def close(self) -> None:
        """Lets go of the rows."""
        self._rows, self._is_closed = None, True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
