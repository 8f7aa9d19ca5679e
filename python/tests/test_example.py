"""The queries behind the linked histograms."""

import runpy
from pathlib import Path

import numpy as np


def test_a_histogram_counts_the_rows_within_the_other_ranges(db):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "linked_histograms.py"))
    rng = np.random.default_rng(1)
    whole, real = rng.integers(-100, 400, 5000), rng.normal(size=5000)
    db.register("t", {'a "b': whole, "text": ["x"] * 5000, "Real": real})
    first, second = example["find_axes"](db, [])
    edges = second.low + second.width * np.arange(example["BINS"] + 1)
    expected, _ = np.histogram(real[(whole >= 0) & (whole <= 99)], edges)
    assert second.counts(db, {first.name: (0, 99), second.name: (0.0, 0.1)}) == expected.tolist()
