from contextlib import closing

import pytest

from oracle.engines import Engine
from oracle.postgres import Postgres, programs


class Faulty:
    """DuckDB, with faults put into the text that it is given."""

    def __init__(self, engine):
        self.engine, self.faults = engine, {}

    def _spoiled(self, sql):
        for right, wrong in self.faults.items():
            sql = sql.replace(right, wrong)
        return "SELECT 1" if sql.startswith("SET knapdb") else sql

    def reset(self):
        self.engine.reset()
        self.engine.change("SET integer_division = true")

    def query(self, sql):
        return self.engine.query(self._spoiled(sql))

    def change(self, sql):
        return self.engine.change(self._spoiled(sql))


@pytest.fixture(scope="module")
def engines():
    with closing(Engine("duckdb", 60)) as one, closing(Engine("duckdb", 60)) as other:
        yield one, other


@pytest.fixture
def reference(engines):
    return Faulty(engines[0])


@pytest.fixture
def suspect(engines):
    return Faulty(engines[1])


@pytest.fixture(scope="module")
def postgres():
    assert programs(), "These tests need PostgreSQL's server."
    with closing(Postgres()) as server:
        yield server
