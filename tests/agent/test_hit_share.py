import pytest

from distcache_agent.hit_share import HitShare


@pytest.mark.parametrize(("usual_hits", "slumps"), [(500, True), (10, False)])
def test_share_slumps_only_from_a_level_worth_regaining(usual_hits, slumps):
    share = HitShare()
    for second in range(10):
        share.update(1000 * second, usual_hits * second, second)
    assert not share.has_slumped
    assert share.update(10_000, usual_hits * 9, 10) == share.has_slumped == slumps
