"""A private PostgreSQL server, started at its first use. It listens only on a socket in its own folder."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import psycopg

from .engines import in_utc
from .outcomes import Failure, Outcome

START_SECONDS = 60
POLL_SECONDS = 0.1
STATEMENT_SECONDS = 20
# PostgreSQL does not run as root.
UNPRIVILEGED_USER = "nobody"


def programs() -> Path | None:
    """The folder of the server's programs, which Debian keeps off the path."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


class Postgres:
    """If it is not installed, every statement fails."""

    def __init__(self) -> None:
        self._programs = programs()
        self._folder: str | None = None
        self._server: subprocess.Popen[bytes] | None = None
        self._connection: psycopg.Connection[Any] | None = None

    def _start(self, programs: Path) -> None:
        self._folder = folder = tempfile.mkdtemp(prefix="oracle-")
        how: dict[str, Any] = {"cwd": folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:
            shutil.chown(folder, UNPRIVILEGED_USER)
            how |= {"user": UNPRIVILEGED_USER, "group": 65534, "extra_groups": []}
        options = ["--no-sync", "--auth=trust", "--username=oracle", "--locale=C", "--encoding=UTF8"]
        subprocess.run([programs / "initdb", *options, "data"], check=True, **how)
        settings = [
            *("listen_addresses=", f"unix_socket_directories={folder}", "port=5432", "fsync=off", "jit=off"),
            *("timezone=UTC", "work_mem=64MB", f"statement_timeout={STATEMENT_SECONDS}s"),
        ]
        command = [str(programs / "postgres"), "-D", "data", *(f"--{setting}" for setting in settings)]
        self._server = subprocess.Popen(command, stderr=subprocess.DEVNULL, **how)

    def _connect(self) -> psycopg.Connection[Any]:
        deadline = time.monotonic() + START_SECONDS
        while self._connection is None or self._connection.closed:
            try:
                self._connection = psycopg.connect(
                    host=self._folder,
                    port=5432,
                    user="oracle",
                    dbname="postgres",
                    autocommit=True,
                    prepare_threshold=None,
                )
            except psycopg.OperationalError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(POLL_SECONDS)
        return self._connection

    def url(self) -> str:
        """For other clients. The server is ready for them."""
        if isinstance(outcome := self.query("SELECT 1"), Failure):
            raise RuntimeError(outcome)
        return f"postgresql://oracle@/postgres?host={self._folder}"

    def reset(self) -> None:
        self.query("RESET ALL; DROP SCHEMA public CASCADE; CREATE SCHEMA public")

    def query(self, sql: str) -> Outcome:
        if self._programs is None:
            return Failure("PostgreSQL is not installed")
        if self._server is None:
            self._start(self._programs)
        connection = self._connect()
        try:
            cursor = connection.execute(sql.encode())
            return in_utc(cursor.fetchall()) if cursor.description else []
        except psycopg.Error as error:
            return Failure(f"{type(error).__name__}: {error}")

    def change(self, sql: str) -> Outcome:
        return self.query(sql)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        if self._server:
            self._server.send_signal(signal.SIGQUIT)
            self._server.wait()
        if self._folder:
            shutil.rmtree(self._folder)
