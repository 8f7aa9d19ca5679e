"""The exceptions of DB-API 2.0."""


class Warning(UserWarning):
    """A doubt about a file that was read, given through the `warnings` module."""


class Error(Exception):
    """Any error of KnapDB's."""


class InterfaceError(Error):
    """The connection or cursor is closed, or was opened before a fork."""


class DatabaseError(Error):
    """A statement, a load or a conversion failed."""


class DataError(DatabaseError):
    """A value does not fit where it is put: a failed cast, an overflow, a NULL."""


class OperationalError(DatabaseError):
    """A file is unreadable, memory is short, or the statement was interrupted."""


class IntegrityError(DatabaseError):
    """Required by DB-API. KnapDB enforces no keys, and does not raise it."""


class InternalError(DatabaseError):
    """A fault in KnapDB or a library under it."""


class ProgrammingError(DatabaseError):
    """A statement, setting, option or argument is wrong."""


class NotSupportedError(DatabaseError):
    """KnapDB cannot do that, or a package that it takes is not installed."""
