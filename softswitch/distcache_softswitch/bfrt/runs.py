"""Finds the runs in a request: updates or reads in a row that differ only in their values.

A table takes a run by columns, at a small part of the cost of its items one by one. Runs have no
rules of their own. A shape is learnt only from an item that has just succeeded singly, a table
takes only as much of a run as will succeed, and the rest goes singly, to be refused there.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.stencil import Column, Stencil, field_at
from distcache_softswitch.errors import SwitchError

# In both a WriteRequest and a ReadRequest.
_ITEMS_FIELD = 3
_SHAPES_PER_TABLE = 16

_T = TypeVar("_T")


class Shape(NamedTuple, Generic[_T]):
    stencil: Stencil
    take: Callable[[list[Column], _T], int]
    """Carries out the first rows of a run, up to one that would fail, and says how many. It also
    gets what the caller of `Runs.singles` has passed along."""


class Runs(Generic[_T]):
    """The shapes that are known, by table."""

    def __init__(self, table_of: Callable[[Message], int]) -> None:
        self._table_of = table_of
        self._shapes: dict[int, list[Shape[_T]]] = {}

    def learn(self, item: Message, shape: Shape[_T]) -> None:
        shapes = self._shapes.setdefault(self._table_of(item), [])
        shapes.insert(0, shape)
        del shapes[_SHAPES_PER_TABLE:]

    def singles(self, request: Message, items: Message, passed: _T) -> Iterator[tuple[int, bool]]:
        """Carries out the runs among a request's items, and in between yields the position of each
        other item, with whether its shape is a new one."""
        # Encoded anew, the items lie side by side, however the client has laid them out.
        wire, at = request.SerializeToString(), 0
        position, total = 0, len(items)
        while total and (field := field_at(wire, at))[0] != _ITEMS_FIELD:
            at = field[1]
        while position < total:
            for stencil, take in self._shapes.get(self._table_of(items[position]), ()):
                if count := stencil.count(wire, at):
                    end = at + count * stencil.size
                    taken = 0
                    with suppress(SwitchError):
                        taken = take(stencil.read(wire[at:end]), passed)
                    yield from ((position + left, False) for left in range(taken, count))
                    position, at = position + count, end
                    break
            else:
                yield position, True
                position, at = position + 1, field_at(wire, at)[1]
