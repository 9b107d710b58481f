"""What an agent may spend on new copies."""

import pytest

from distcache_agent.admission import (
    FIRST_CREDIT,
    MOST_DEBT,
    READ_COST,
    ROUND_COST,
    SURE_REPORTS,
    Admission,
)


def insertions(requests, hit_share, seconds=20, **facts):
    """With more keys reported than could ever be taken."""
    admission, inserted = Admission(0.0), 0
    vars(admission).update(facts)
    for second in range(seconds + 1):
        admission.note_counts(second * requests, round(second * requests * hit_share), second)
        while admission.takes_report(SURE_REPORTS):
            admission.note_outcome(1, 0)
            inserted += 1
        admission.end_period(False, second)
    return inserted - FIRST_CREDIT - MOST_DEBT


@pytest.mark.parametrize("reads_per_round", [1, 8, 64])
def test_with_no_hits_insertions_cost_a_few_hundredths_of_the_misses(reads_per_round):
    misses_cost = 20 * 50_000 * (READ_COST + ROUND_COST / reads_per_round)
    assert 0.01 < insertions(50_000, 0, reads_per_round=reads_per_round) / misses_cost < 0.03


def test_hits_pay_for_more_but_not_on_a_spine_or_in_a_full_cache():
    plain = insertions(20_000, 0.5)
    assert plain > 5 * max(insertions(20_000, 0.5, is_leaf=False), insertions(20_000, 0))
    assert plain > 5 * insertions(20_000, 0.5, is_full=True)


def test_reports_that_lead_to_nothing_raise_the_threshold_until_they_stop():
    admission, thresholds = Admission(0.0), []
    for second in range(30):
        admission.note_outcome(0, 500 * (second < 3))
        admission.end_period(False, second)
        thresholds.append(admission.threshold)
    assert thresholds[0] < thresholds[1] < thresholds[2] and thresholds[-1] == 3


@pytest.mark.parametrize(("misses", "least", "most"), [(100, 3, 3), (30_000, 100, 600)])
def test_in_debt_only_a_key_with_a_large_share_of_the_misses_is_reported(misses, least, most):
    admission = Admission(0.0)
    admission.note_counts(0, 0, 0.0)
    admission.note_counts(misses, 0, 1.0)
    admission.spend(10_000)
    assert least <= admission.threshold <= most
    admission.spend(-900)
    assert admission.threshold == 3


def test_spine_takes_a_view_in_parts_only_once_it_is_cached_elsewhere():
    admission = Admission(0.0)
    assert admission.affords_parts(27, 9, 0) and not admission.affords_parts(26, 9, 0)
    admission.is_leaf = False
    assert admission.affords_parts(None, 9, 0) and not admission.affords_parts(1000, 9, 0)
