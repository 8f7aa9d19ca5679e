"""Starts the real program on free ports. `KNAPDB_PROGRAM` says where it is."""

import os
import subprocess
from contextlib import closing
from dataclasses import dataclass

import psycopg
import pytest

from oracle.postgres import Postgres

PROGRAM = os.environ["KNAPDB_PROGRAM"]
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("KNAPDB_", "PG", "AWS_"))
}


@dataclass
class Started:
    process: subprocess.Popen
    address: str
    notices: list[str]

    @property
    def url(self):
        return f"postgresql://ada@{self.address}/knapdb"

    def connect(self, **options):
        return psycopg.connect(self.url, **{"autocommit": True, "gssencmode": "disable", **options})

    def psql(self, *commands):
        arguments = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", self.url, *(f"-c{each}" for each in commands)]
        return subprocess.run(
            arguments, stdout=subprocess.PIPE, text=True, check=True, env=ENVIRONMENT
        ).stdout


@dataclass
class Reference:
    """A real PostgreSQL, which is met as a `Started` is."""

    url: str
    connect = Started.connect


@pytest.fixture
def run():
    """Runs the program to its end."""

    def run(*arguments, **environment):
        command = [PROGRAM, *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=300, env=ENVIRONMENT | environment
        )

    return run


@pytest.fixture
def start():
    """Starts `serve` or `worker`, and waits until it listens."""
    processes = []

    def start(*arguments, listen="127.0.0.1:0", **environment):
        command = [PROGRAM, *map(str, arguments), "--listen", listen]
        processes.append(
            subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT | environment)
        )
        notices = []
        for line in processes[-1].stderr:
            if line.startswith("Listening on "):
                return Started(processes[-1], line.split()[-1], notices)
            notices.append(line)
        pytest.fail("".join(notices))

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session")
def shared_postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture
def postgresql(shared_postgres):
    """With no tables."""
    shared_postgres.reset()
    return Reference(shared_postgres.url())


@pytest.fixture(params=["knapdb", "postgresql"])
def either(request, start):
    """Runs a test against both servers, so that PostgreSQL vouches for what it expects."""
    return start("serve") if request.param == "knapdb" else request.getfixturevalue("postgresql")
