import subprocess
import sys
from pathlib import Path


def test_nested_sql_gives_duckdbs_answers():
    # The seeds take in one round of large tables.
    arguments = ["--seed", "35", "--queries", "1450", "--shrinks", "3", "--timeout", "120"]
    command = [sys.executable, "-m", "oracle.fuzz", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    assert "1450 statements" in done.stdout
    assert "large tables" in done.stdout


def test_dragged_dashboards_give_duckdbs_answers():
    command = [sys.executable, "-m", "oracle.drags", "--queries", "1500"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(kind in done.stdout for kind in ["grouped summary", "axis", "kept filter", "derived column"])
