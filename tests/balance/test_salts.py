"""The policy for one popular key."""

from collections import Counter
from random import Random

import pytest

from distcache_core.keys import token_of
from distcache_shim.balance import MAX_SALT, Salts, salted_token


def second(salts, start, reads, threshold=25):
    return Counter(salts.pick(start + n / reads, threshold) for n in range(reads))


@pytest.mark.parametrize(
    "reads", [(260,), (10, 10, 300), (28, 28, 28, 50), (300, 300, 40), (200, 0, 0, 200)]
)
def test_theorem_1_no_salt_expects_more_than_the_threshold(reads):
    random, trials, totals = Random(0), 150, Counter()
    for _ in range(trials):
        salts = Salts(random)
        totals += [second(salts, start, count) for start, count in enumerate(reads)][-1]
    assert max(totals.values()) / trials <= 25 + 1.2


def test_key_under_the_threshold_stays_at_home():
    salts = Salts(Random(0))
    assert all(second(salts, start, 25).keys() == {0} for start in range(20))


def test_steady_key_uses_no_more_salts_than_it_needs():
    salts = Salts(Random(0))
    used = sum((second(salts, start, 110) for start in range(30)), Counter())
    assert used.keys() == {0, 1, 2, 3, 4}
    assert salts.rate == pytest.approx(110)


def test_average_that_passes_a_multiple_of_the_threshold_shifts_little():
    salts = Salts(Random(0))
    assert sum(second(salts, start, 102)[4] for start in range(50)) < 50 * 4


def test_silence_brings_a_key_home():
    salts = Salts(Random(0))
    second(salts, 0, 1000)
    assert second(salts, 1e9, 20).keys() == {0} and salts.rate == 0


def test_reads_beyond_the_last_salt_are_spread_over_all():
    used = second(Salts(Random(0)), 0, 20_000, threshold=1)
    assert max(used) == MAX_SALT and max(used.values()) < 2 * 20_000 / MAX_SALT


def test_threshold_of_zero_turns_it_off():
    assert second(Salts(Random(0)), 0, 100, threshold=0).keys() == {0}


def test_salts_scatter_a_key_and_keys_of_one_tag_apart():
    key_id, sibling = bytes(range(16)), bytes([*range(15), 99])
    assert salted_token(key_id, 0) == token_of(key_id)
    tokens = [salted_token(k, salt) for k in (key_id, sibling) for salt in range(1, 101)]
    assert len(set(tokens)) > 195 and len({token >> 12 for token in tokens}) == 16
