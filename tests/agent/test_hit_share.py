import pytest

from distcache_agent.hit_share import HitShare


@pytest.mark.parametrize(("usual_hits", "slumps"), [(500, True), (10, False)])
def test_share_slumps_only_from_a_level_worth_regaining(usual_hits, slumps):
    share = HitShare()
    for second in range(10):
        share.update(1000 * second, usual_hits * second, second)
    assert not share.has_slumped
    assert share.update(10_000, usual_hits * 9, 10) == share.has_slumped == slumps


def test_hot_sets_that_keep_changing_are_not_hurried_for_until_one_stays():
    share, hits, states = HitShare(), 0, []
    for step in range(1, 160):
        hits += 0 if step % 4 == 0 and 20 <= step < 60 else 500
        share.update(1000 * step, hits, step / 4)
        states.append((share.has_slumped, share.is_fleeting))
    assert states[19] == (True, False) and set(states[35:60]) == {(False, True)}
    assert states[-1] == (False, False)
