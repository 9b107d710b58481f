"""Every fuzz target on seeded mutations of its inputs. `make fuzz` runs them guided by coverage."""

from contextlib import suppress
from random import Random

import pytest

from distcache_core.errors import Error
from fuzz.targets import TARGETS

MUTATIONS = 300


def mutated(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        at, other = (random.randrange(len(data) + 1) for _ in range(2))
        insert = random.choice(
            (b"", random.randbytes(1), data[other : other + 8], b"\xff" * 4, b"-9")
        )
        data[at : at + random.choice((0, 1, 1, 4, 1000))] = insert
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_target_accepts_its_seeds_and_raises_only_our_error_on_the_rest(name):
    function, seeds = TARGETS[name]
    random = Random(name)
    for seed in seeds:
        function(seed)
    for _ in range(MUTATIONS):
        with suppress(Error):
            function(mutated(random.choice(seeds), random))
