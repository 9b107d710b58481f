"""The stages of a move at its target, and every way from one to another.

A move begins with a map that gives the tokens to the *target*. From then on the *source* changes
none of their keys, and keeps them all until the target has them on disk. Either store may go back
in time at any moment, so what decides between the two stores' versions of a key is kept with the
target's keys, in its *ledger*:

- The ledger is opened only when the store has no old keys of the tokens. So a key that exists
  there is this move's, and is never replaced.
- A key is *marked* in the ledger before a client first writes it, so one that is deleted stays so.
- Every other key is as the source has it, and is copied.

If the target's store goes back, the ledger goes with it, and the keys that were lost are copied
again. If the source's store goes back, what it brings back changes no key that is settled. A move
is taken back by one in the other direction, in which the marked keys replace the older ones.

Nothing else is kept: a shim that starts again reads the ledger, and goes on from there.
"""

from __future__ import annotations

from enum import Enum, StrEnum, auto


class Stage(StrEnum):
    PREPARING = auto()
    """The move is only planned. Old keys of its tokens are deleted."""
    READY = auto()
    OPENING = auto()
    """The ledger is looked for."""
    CLAIMING = auto()
    """There is none. The source is asked whether it has stopped serving."""
    CLEARING = auto()
    """Old keys are deleted, unless the store is known to have none, and the ledger is opened."""
    COPYING = auto()
    SAVING = auto()
    """The store puts the keys on its disk and on its replicas."""
    RELEASING = auto()
    """The source deletes the keys."""
    SEALING = auto()
    """The ledger is told that the source no longer counts, and so that writes need no marks."""
    DONE = auto()
    CLOSING = auto()
    """The store has changed. Requests that were let through for the old one are seen off."""
    INHERITING = auto()
    """The source is lost, and no old keys are to be feared. Its leases must run out."""
    INHERITED = auto()


class Event(Enum):
    BEGUN = auto()
    """The map has given the tokens to the target."""
    FINISHED = auto()
    """The stage's work is."""
    FOUND_NO_LEDGER = auto()
    FOUND_OPEN_LEDGER = auto()
    FOUND_SEALED_LEDGER = auto()
    STORE_CHANGED = auto()
    """The target's store may have gone back in time, or has lost the ledger."""


class Serves(Enum):
    NO_KEY = auto()
    SETTLED_KEYS = auto()
    """Others are fetched as they are asked for."""
    EVERY_KEY = auto()


_S, _E = Stage, Event

STAGES: dict[Stage, tuple[Serves, dict[Event, Stage]]] = {
    _S.PREPARING: (
        Serves.NO_KEY,
        {_E.FINISHED: _S.READY, _E.BEGUN: _S.OPENING, _E.STORE_CHANGED: _S.PREPARING},
    ),
    _S.READY: (Serves.NO_KEY, {_E.BEGUN: _S.OPENING, _E.STORE_CHANGED: _S.PREPARING}),
    _S.OPENING: (
        Serves.NO_KEY,
        {
            _E.FOUND_NO_LEDGER: _S.CLAIMING,
            _E.FOUND_OPEN_LEDGER: _S.COPYING,
            _E.FOUND_SEALED_LEDGER: _S.DONE,
            _E.STORE_CHANGED: _S.OPENING,
        },
    ),
    _S.CLAIMING: (Serves.NO_KEY, {_E.FINISHED: _S.CLEARING, _E.STORE_CHANGED: _S.OPENING}),
    _S.CLEARING: (Serves.NO_KEY, {_E.FINISHED: _S.COPYING, _E.STORE_CHANGED: _S.OPENING}),
    _S.COPYING: (Serves.SETTLED_KEYS, {_E.FINISHED: _S.SAVING, _E.STORE_CHANGED: _S.CLOSING}),
    _S.SAVING: (Serves.SETTLED_KEYS, {_E.FINISHED: _S.RELEASING, _E.STORE_CHANGED: _S.CLOSING}),
    _S.RELEASING: (Serves.SETTLED_KEYS, {_E.FINISHED: _S.SEALING, _E.STORE_CHANGED: _S.CLOSING}),
    _S.SEALING: (Serves.SETTLED_KEYS, {_E.FINISHED: _S.DONE, _E.STORE_CHANGED: _S.CLOSING}),
    _S.DONE: (Serves.EVERY_KEY, {_E.STORE_CHANGED: _S.CLOSING}),
    _S.CLOSING: (Serves.NO_KEY, {_E.FINISHED: _S.OPENING, _E.STORE_CHANGED: _S.CLOSING}),
    _S.INHERITING: (Serves.NO_KEY, {_E.FINISHED: _S.INHERITED, _E.STORE_CHANGED: _S.INHERITING}),
    _S.INHERITED: (Serves.EVERY_KEY, {_E.STORE_CHANGED: _S.INHERITED}),
}
"""What is served in each stage, and where each event leads. Any other event is a fault."""
