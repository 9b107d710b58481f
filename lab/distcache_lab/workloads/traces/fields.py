"""What the fields of a record mean, by their headings, and the requests that a record makes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat

from distcache_lab.workloads.request import Request, Verb
from distcache_lab.workloads.traces.redis_commands import READS, VIEWS, WRITES

# For each role, the headings that say it plainly, and then those that do if there is no better.
_HEADINGS = {
    "key": (
        "key keys cachekey rediskey keyname anonymizedkey objectkey itemkey",
        "objid objectid keyid keyhash itemid object obj item url uri path",
        "id name k",
    ),
    "op": ("op operation command cmd verb optype opname operationtype requesttype", "method"),
    "size": (
        "valuesize valuebytes valuelen valuelength valsize vsize valuesizebytes objsize objectsize",
        "size sizebytes bytes length len itemsize",
    ),
    "ttl": ("ttl ttls ttlsec ttlsecs ttlseconds",),
    "count": ("opcount", "count repeats frequency"),
}
ROLES = tuple(_HEADINGS)
_SETS = "set add replace cas prepend set_lease write put post update insert w setex setnx mset"
VERBS: dict[str, Verb] = {
    **dict.fromkeys(["get", "gets", "get_lease", "read", "r", "mget"], "get"),
    **dict.fromkeys([*_SETS.split(), *map(bytes.decode, WRITES)], "set"),
    **dict.fromkeys(["delete", "del", "unlink", "remove"], "delete"),
}
_OTHER_READS = frozenset(map(bytes.decode, READS)) | {"exists"}
_QUESTIONS = {name.decode(): (name,) for name in VIEWS}
"""A record has no arguments, so all of a key's reads by one command are taken for one view."""
_ABSENT = ("", "-", "null", "NULL", "None", "NaN", "nan", "NA")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def is_operation(text: str) -> bool:
    word = text.strip().lower()
    return word in VERBS or word in _OTHER_READS


def names_key(heading: str) -> bool:
    return any(plain(heading) in rank.split() for rank in _HEADINGS["key"])


def names_role(heading: str) -> bool:
    return any(plain(heading) in rank.split() for ranks in _HEADINGS.values() for rank in ranks)


def plain(heading: str) -> str:
    """`Value size (bytes)` and `value_size` are the same."""
    return re.sub(r"\((b|bytes|s|sec|seconds)\)|[\W_]", "", heading.lower())


def find_roles(headings: Sequence[str], chosen: Mapping[str, str]) -> dict[str, int]:
    """The place of each role that is chosen or that a heading names. Raises ValueError."""
    names = [plain(heading) for heading in headings]
    places: dict[str, int] = {}
    for role, choice in chosen.items():
        if choice.isdecimal() and 1 <= int(choice) <= len(names):
            places[role] = int(choice) - 1
        elif choice in headings:
            places[role] = headings.index(choice)
        elif plain(choice) and plain(choice) in names:
            places[role] = names.index(plain(choice))
        elif choice:
            raise ValueError(f"--columns names {choice!r}, and there is no such column")
    for role, ranks in _HEADINGS.items():
        for rank in () if role in chosen else map(str.split, ranks):
            found = [at for at, name in enumerate(names) if name in rank]
            found = [at for at in found if at not in places.values()]
            if len(found) > 1:
                raise ValueError(
                    f"both {headings[found[0]]!r} and {headings[found[1]]!r} could be the {role}. "
                    f"Say which, as in --columns {role}={found[0] + 1}"
                )
            if found:
                places[role] = found[0]
                break
    if "key" not in places:
        raise ValueError("nothing says which field is the key. Give --columns key=NAME or NUMBER")
    return places


def describe(places: Mapping[str, int], headings: Sequence[str] | None) -> str:
    named = (
        f"{role} from " + (repr(headings[at][:40]) if headings else f"column {at + 1}")
        for role in ROLES
        if (at := places.get(role)) is not None
    )
    return ", ".join(named) + ("" if "op" in places else "; all taken as reads")


def requests_in(fields: Sequence[str], places: Mapping[str, int]) -> Iterator[Request | None]:
    """Raises ValueError at once. None stands for a record that counts no times."""
    word = fields[places["op"]].strip().lower() if "op" in places else "get"
    if (verb := VERBS.get(word)) is None and word not in _OTHER_READS:
        raise ValueError(f"the operation {word[:40]!r} is not get, set, delete or the like")
    if not (key := fields[places["key"]]):
        raise ValueError("the key is empty")
    size = ttl_s = count = None
    if "size" in places:
        size = _whole(fields[places["size"]], "value size")
    if "ttl" in places and fields[places["ttl"]].strip() not in ("-1", "-2"):
        ttl_s = _whole(fields[places["ttl"]], "TTL")
    if "count" in places and (count := _whole(fields[places["count"]], "count")) == 0:
        return repeat(None, 1)
    name = key.encode(errors="surrogateescape")
    question = _QUESTIONS.get(word, ())
    needs_server = verb is None and not question
    request = Request(verb or "get", name, size, ttl_s or 0, needs_server, question)
    return repeat(request, count or 1)


def _whole(text: str, column: str) -> int | None:
    digits = text.strip().removesuffix(".0").removesuffix(".00")
    if digits.isascii() and digits.isdigit() and len(digits) <= 12:
        return int(digits)
    if digits in _ABSENT:
        return None
    raise ValueError(f"the {column} {text[:40]!r} is not a whole number")
