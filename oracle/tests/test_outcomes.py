from datetime import UTC, date, datetime
from decimal import Decimal
from math import inf, nan
from zoneinfo import ZoneInfo

import pytest

from oracle.engines import in_utc
from oracle.fuzz.judge import COMPARER
from oracle.outcomes import Failure


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (nan, nan),
        (0.0, -0.0),
        (0.1 + 0.2, 0.3),
        (2, Decimal("2.00")),
        (date(2025, 1, 2), datetime(2025, 1, 2)),
    ],
)
def test_equal_values_agree(one, other):
    assert COMPARER.agree([(one,), (None,)], [(None,), (other,)], ordered=False)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (None, 0),
        (None, False),
        (None, nan),
        (inf, nan),
        (inf, -inf),
        (1e-20, 0.0),
        ("a", "a "),
        ("1", 1),
        (2**63 - 1, 2**63 - 2),
        (2**63 - 1, Decimal(2**63 - 2)),
        (date(2025, 1, 2), datetime(2025, 1, 2, 12)),
        (datetime(2025, 1, 2), datetime(2025, 1, 2, tzinfo=UTC)),
    ],
)
def test_other_values_differ(one, other):
    assert not COMPARER.agree([(one,)], [(other,)], ordered=False)


def test_duplicates_and_order_count():
    assert not COMPARER.agree([(1,), (1,), (2,)], [(1,), (2,), (2,)], ordered=False)
    assert not COMPARER.agree([(1,), (1,)], [(1,)], ordered=False)
    assert not COMPARER.agree([(1,), (2,)], [(2,), (1,)], ordered=True)


def test_the_repeated_hour_is_compared_by_its_instant():
    second = datetime(2025, 10, 26, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo"))
    assert in_utc([(second,)]) == [(datetime(2025, 10, 26, 1, 30, tzinfo=UTC),)]


def test_a_reason_leaves_out_names_and_numbers():
    reasons = {Failure(f"cannot cast '{text}' to Int8 in r{len(text)}").reason() for text in ("a", "bc")}
    assert reasons == {"cannot cast _ to Int8 in N"}
