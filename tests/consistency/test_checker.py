"""The checker against histories whose verdict is known, and against a search of every order."""

from itertools import permutations
from random import Random

import pytest

from distcache_lab.consistency.checker import NEVER, Operation, find_violation


def get(start, end, value, kind="string"):
    return Operation(b"k", "get", start, end, value, kind=kind)


def probe(start, end, kind=None):
    return Operation(b"k", "probe", start, end, kind=kind)


def put(start, end, value, ttl=NEVER, kind="string"):
    return Operation(b"k", "set", start, end, value, ttl_s=(ttl, ttl), kind=kind)


def delete(start, end, existed=None):
    return Operation(b"k", "delete", start, end, existed=existed)


A, B = b"a", b"b"
GOOD = {
    "old then new during a write": [put(0, 1, A), put(2, 9, B), get(3, 4, A), get(5, 6, B)],
    "unknown write lands late": [put(0, NEVER, A), put(1, 2, B), get(3, 4, B), get(5, 6, A)],
    "unknown write never lands": [put(0, NEVER, A), get(1, 2, None)],
    "expiry": [put(0, 1, A, ttl=5), get(4, 4.5, A), get(5.5, 7, None)],
    "type changes": [put(0, 1, A), put(2, 9, B, kind="hash"), probe(3, 4, "hash"), probe(5, 6)],
    "unknown write is only probed": [put(0, NEVER, A), probe(1, 2, "string"), probe(3, 4)],
}
BAD = {
    "exists after a delete": [put(0, 1, A), delete(2, 3, True), probe(4, 5)],
    "exists past its ttl": [put(0, 1, A, ttl=5), probe(6.5, 7)],
    "read as another type": [put(0, 1, A, kind="hash"), get(2, 3, A)],
    "old type after the new": [
        *(put(0, 1, A), put(2, NEVER, B, kind="hash")),
        *(probe(3, 4, "hash"), probe(5, 6, "string")),
    ],
    "stale read": [put(0, 1, A), put(2, 3, B), get(4, 5, A)],
    "new then old during a write": [put(0, 1, A), put(2, 9, B), get(3, 4, B), get(5, 6, A)],
    "lost write": [put(0, 1, A), get(2, 3, None)],
    "value from nowhere": [get(0, 1, A)],
    "read from the future": [get(0, 1, A), put(2, NEVER, A)],
    "write applied twice": [put(0, NEVER, A), get(1, 2, A), put(3, 4, B), get(5, 6, A)],
    "served past its ttl": [put(0, 1, A, ttl=5), get(6.5, 7, A)],
    "gone before its ttl": [put(0, 1, A, ttl=5), get(3, 4, None)],
    "back after expiry": [put(0, 3, A, ttl=5), get(5.5, 6, None), get(6.5, 7, A)],
    "deleted twice": [put(0, 1, A), delete(2, 3, True), delete(2, 3, True)],
}


@pytest.mark.parametrize("name", [*GOOD, *BAD])
def test_known_history(name):
    violation = find_violation({**GOOD, **BAD}[name])
    assert (violation is not None) == (name in BAD)
    assert violation is None or "not linearizable" in str(violation)


def some_order_explains(history):
    for order in permutations(history):
        if any(later.end < op.start for at, op in enumerate(order) for later in order[at + 1 :]):
            continue
        value = kind = None
        for op in order:
            exists = value is not None
            if op.verb == "probe":
                if not exists or op.kind not in (None, kind):
                    break
            elif op.verb == "get":
                if op.value != value or (exists and op.kind != kind):
                    break
            elif op.existed not in (None, exists):
                break
            else:
                value, kind = op.value, op.kind
        else:
            return True
    return False


def test_verdict_is_that_of_trying_every_order():
    random, verdicts = Random(0), []
    for _ in range(3000):
        history = []
        for number in range(random.randint(2, 5)):
            start = random.uniform(0, 10)
            end = start + random.uniform(0, 6)
            write_end = random.choice((end, end, NEVER))
            existed = None if write_end == NEVER else random.random() < 0.6
            kind = random.choice(("string", "hash"))
            seen = random.choice([(None,), *((op.value, op.kind or kind) for op in history)])
            write = put(start, write_end, b"%d" % number, kind=kind)
            reads = [get(start, end, *seen)] * 3 + [probe(start, end, random.choice((None, kind)))]
            history.append(random.choice((write, write, delete(start, write_end, existed), *reads)))
        verdicts.append(some_order_explains(history))
        assert (find_violation(history) is None) == verdicts[-1], history
    assert 600 < sum(verdicts) < 2400
