"""The count-min sketch, the Bloom filter and the digests."""

from distcache_core.fabric import pipe_of
from packets.rig import id_of


def miss(rig, key, times, **fields):
    for _ in range(times):
        rig.get(key, **fields)
    return [digest.fields["key_id"].to_bytes(16) for digest in rig.session.digests(rig.settle_s)]


def test_key_is_reported_once_at_the_threshold_and_again_after_a_reset(cache):
    key = cache.key()
    for threshold in (5, 1, 9):
        cache.tables.set_threshold(threshold)
        assert miss(cache, key, threshold - 1) == []
        assert miss(cache, key, 1) == [id_of(key)]
        assert miss(cache, key, 5) == []
        assert cache.tables.misses([id_of(key)]) == {id_of(key): threshold + 5}
        cache.tables.reset_detector()


def test_cached_key_is_not_counted(cache):
    key = cache.key()
    cache.install(key)
    assert miss(cache, key, 10) == []
    assert cache.tables.misses([id_of(key)]) == {id_of(key): 0}


def test_id_that_collides_in_three_rows_is_told_apart_by_the_fourth(leaf):
    key = leaf.key()
    leaf.tables.set_threshold(5)
    assert miss(leaf, key, 10) == [id_of(key)]
    for row in range(4):
        other = (int.from_bytes(id_of(key)) ^ 1 << 16 * row).to_bytes(16)
        assert miss(leaf, key, 4, key_id=other) == []
        assert miss(leaf, key, 1, key_id=other) == [other]


def test_counts_saturate(leaf):
    key = leaf.key()
    pipe, number = pipe_of(leaf.port(leaf.upstream[0])), int.from_bytes(id_of(key))
    for row in range(4):
        cell = {number >> 16 * row & 0xFFFF: 0xFFFE}
        leaf.session.register(f"sketch{row}.counts").write(cell, pipe=pipe)
    miss(leaf, key, 4)
    assert leaf.tables.misses([id_of(key)]) == {id_of(key): 0xFFFF}


def test_misses_are_added_up_over_the_pipes(leaf):
    key = leaf.key()
    miss(leaf, key, 2, via="spine0")
    miss(leaf, key, 3, via="spine1")
    assert leaf.tables.misses([id_of(key)]) == {id_of(key): 5}


def test_sketch_and_filter_have_the_papers_sizes(leaf):
    assert [leaf.session.register(f"sketch{row}.counts").size for row in range(4)] == [65536] * 4
    assert [leaf.session.register(f"bloom{row}.bits").size for row in range(3)] == [262144] * 3
