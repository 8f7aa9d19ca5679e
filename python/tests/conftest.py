import subprocess
import sys
import textwrap

import pytest

import knapdb


@pytest.fixture
def db():
    with knapdb.connect(min_index_rows=0) as connection:
        yield connection


@pytest.fixture
def python(tmp_path):
    """Runs a script in an interpreter of its own, and returns the lines that it prints."""

    def run(script):
        command = [sys.executable, "-c", textwrap.dedent(script)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return run
