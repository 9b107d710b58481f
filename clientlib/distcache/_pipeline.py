"""Operations that are collected first and then sent side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Awaitable, Callable, Generator, Iterable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, cast

from distcache import _collections as collections
from distcache import _operations as operations
from distcache._arguments import Encodable, Expiry, encode_keys
from distcache._call import Result
from distcache._errors import OutcomeUnknown, Unavailable
from distcache._operations import Operation, Request
from distcache_core.errors import Error

Results = list[Result | Error]
_SKIPPED = "not sent, because an earlier operation on its key got no answer"
_P = ParamSpec("_P")
_Q = TypeVar("_Q", bound="_Queue")


class _Method(Protocol[_P]):
    """Tells a type checker that a method returns the kind of pipeline that it is called on."""

    def __get__(self, queue: _Q, owner: object = None, /) -> Callable[_P, _Q]: ...


def _method(build: Callable[Concatenate[int, _P], Operation[Any]]) -> _Method[_P]:
    """The method that queues one of the operations on hashes and sets."""

    @wraps(build)
    def method(self: _Queue, /, *args: _P.args, **kwargs: _P.kwargs) -> _Queue:
        return self._add(build(self._max_value_bytes, *args, **kwargs))

    return cast("_Method[_P]", method)


class _Queue:
    """The methods are the client's, and return the pipeline."""

    def __init__(self, max_value_bytes: int) -> None:
        self._max_value_bytes = max_value_bytes
        self._operations: list[Operation[Any]] = []

    def __len__(self) -> int:
        return len(self._operations)

    def __bool__(self) -> bool:
        return True

    def get(self, name: Encodable) -> Self:
        return self._add(operations.get(name))

    def mget(self, keys: Encodable | Iterable[Encodable], *args: Encodable) -> Self:
        return self._add(operations.mget(encode_keys(keys, args)))

    def set(
        self,
        name: Encodable,
        value: Encodable,
        ex: Expiry | None = None,
        px: Expiry | None = None,
        nx: bool = False,
        xx: bool = False,
    ) -> Self:
        return self._add(operations.store(name, value, ex, px, nx, xx, self._max_value_bytes))

    def delete(self, *names: Encodable) -> Self:
        return self._add(operations.delete(names))

    def exists(self, *names: Encodable) -> Self:
        return self._add(operations.exists(names))

    def incr(self, name: Encodable, amount: int = 1) -> Self:
        return self._add(operations.add(b"INCRBY", name, amount))

    def decr(self, name: Encodable, amount: int = 1) -> Self:
        return self._add(operations.add(b"DECRBY", name, amount))

    def expire(self, name: Encodable, time: Expiry) -> Self:
        return self._add(operations.expire(name, time))

    def persist(self, name: Encodable) -> Self:
        return self._add(operations.persist(name))

    def ttl(self, name: Encodable) -> Self:
        return self._add(operations.ttl(name))

    hget = _method(collections.hget)
    hmget = _method(collections.hmget)
    hgetall = _method(collections.hgetall)
    hexists = _method(collections.hexists)
    hlen = _method(collections.hlen)
    hkeys = _method(collections.hkeys)
    hvals = _method(collections.hvals)
    hset = _method(collections.hset)
    hsetnx = _method(collections.hsetnx)
    hdel = _method(collections.hdel)
    hincrby = _method(collections.hincrby)
    sismember = _method(collections.sismember)
    smismember = _method(collections.smismember)
    smembers = _method(collections.smembers)
    scard = _method(collections.scard)
    sadd = _method(collections.sadd)
    srem = _method(collections.srem)

    def _add(self, operation: Operation[Any]) -> Self:
        self._operations.append(operation)
        return self

    def _waves(self, raise_on_error: bool) -> Generator[list[Request], Results, list[Any]]:
        """Yields the first request for each key, then the second for each, and so on."""
        queued, self._operations = self._operations, []
        requests = [request for operation in queued for request in operation.requests]
        if len({request.key for request in requests}) == len(requests):
            results = (yield requests) if requests else []
        else:
            results = yield from _in_waves(requests)
        outcomes, at = [], 0
        failed = any(issubclass(kind, Error) for kind in set(map(type, results)))
        for operation in queued:
            own = results[at : (at := at + len(operation.requests))]
            try:
                outcomes.append((failed and _worst(own)) or operation.finish(own))
            except Error as error:
                outcomes.append(error)
                failed = True
        if failed and raise_on_error:
            raise next(outcome for outcome in outcomes if isinstance(outcome, Error))
        return outcomes


class Pipeline(_Queue):
    """Operations on one key take effect in order; those on different keys, in any.

    assert cache.pipeline().set("visits", 1).incr("visits").get("visits").execute() == [
        True, 2, b"2"
    ]
    """

    __module__ = "distcache"

    def __init__(self, run: Callable[[list[Request]], Results], max_value_bytes: int) -> None:
        super().__init__(max_value_bytes)
        self._run = run

    def execute(self, raise_on_error: bool = True) -> list[Any]:
        """Runs all that is queued. Then it raises the first error, or returns errors as results."""
        waves = self._waves(raise_on_error)
        try:
            wave = next(waves)
            while True:
                wave = waves.send(self._run(wave))
        except StopIteration as end:
            return list(end.value)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._operations = []


class AsyncPipeline(_Queue):
    """`Pipeline` for asyncio: only `execute` is awaited."""

    __module__ = "distcache"

    def __init__(
        self, run: Callable[[list[Request]], Awaitable[Results]], max_value_bytes: int
    ) -> None:
        super().__init__(max_value_bytes)
        self._run = run

    async def execute(self, raise_on_error: bool = True) -> list[Any]:
        waves = self._waves(raise_on_error)
        try:
            wave = next(waves)
            while True:
                wave = waves.send(await self._run(wave))
        except StopIteration as end:
            return list(end.value)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._operations = []


def _in_waves(requests: list[Request]) -> Generator[list[Request], Results, Results]:
    waves: dict[int, list[int]] = {}
    seen: Counter[bytes] = Counter()
    for index, request in enumerate(requests):
        waves.setdefault(seen[request.key], []).append(index)
        seen[request.key] += 1
    results: Results = [Unavailable(_SKIPPED)] * len(requests)
    stopped: set[bytes] = set()
    for wave in waves.values():
        live = [index for index in wave if requests[index].key not in stopped]
        for index, result in zip(live, (yield [requests[i] for i in live]), strict=True):
            results[index] = result
            if isinstance(result, Unavailable | OutcomeUnknown):
                stopped.add(requests[index].key)
    return results


def _worst(results: Results) -> Error | None:
    # A write that may have happened outranks an error that says that nothing did.
    errors = [result for result in results if isinstance(result, Error)]
    return min(errors, key=lambda error: not isinstance(error, OutcomeUnknown), default=None)
