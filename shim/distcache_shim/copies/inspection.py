"""Tells the operator of keys and their copies, and keeps keys out of the switches on request."""

from __future__ import annotations

import heapq
from dataclasses import replace

from distcache_core import views
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.shim_api import (
    MAX_BATCH,
    MAX_KEEP_OUT_S,
    MAX_NAME_BYTES,
    CopyState,
    Describe,
    KeepOut,
    KeyState,
    KeyStates,
    Offer,
    Placement,
)
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.copy import Copy
from distcache_shim.copies.line import Line
from distcache_shim.copies.subjects import Subjects
from distcache_shim.copies.view import NOTHING
from distcache_shim.traffic import Recents

MAX_KEPT_OUT = 1 << 16
MAX_REPORTED = 1 << 12
REPORT_MEMORY_S = 3.0
SILENT_S = 0.5
SHOWN_ARGUMENTS, SHOWN_ARGUMENT_BYTES = 8, 64


class Inspection:
    """A copy is made only with its shim's consent, so a key that is screened out here stays out of
    every switch, whichever has its partition."""

    def __init__(self, coherence: Coherence, recents: Recents) -> None:
        self._subjects = Subjects(coherence, recents)
        self._is_withheld = coherence.is_withheld
        self._kept_out_until: dict[bytes, float] = {}
        self._reported: dict[bytes, tuple[float, float]] = {}
        """Since when switches have been asking for a key that they cannot have, and when last."""

    def screen_offer(self, offer: Offer, now: float) -> Offer:
        for facts in offer.keys:
            if not facts.fits or facts.writes_per_s >= 1 or self._kept_out_s(facts.key_id, now):
                first, last = self._reported.pop(facts.key_id, (now, now))
                self._reported[facts.key_id] = first if now - last < REPORT_MEMORY_S else now, now
                if len(self._reported) > MAX_REPORTED:
                    del self._reported[next(iter(self._reported))]
        allowed = (facts for facts in offer.keys if not self._kept_out_s(facts.key_id, now))
        return replace(offer, keys=tuple(allowed))

    def screen_placement(self, placement: Placement, now: float) -> Placement:
        allowed = (pair for pair in placement.places if not self._kept_out_s(pair[0], now))
        return replace(placement, places=tuple(allowed))

    def _kept_out_s(self, view_id: bytes, now: float) -> float:
        """An order for a key holds for all of its views."""
        subject = self._subjects.find(view_id) if self._kept_out_until else None
        key_id = subject.key_id if subject else view_id
        return max(self._kept_out_until.get(key_id, now) - now, 0.0)

    def keep_out(self, order: KeepOut, now: float) -> None:
        if not 0 <= order.seconds <= MAX_KEEP_OUT_S:
            raise Error(f"a key can be kept out for 0 to {MAX_KEEP_OUT_S:g} s")
        orders = self._kept_out_until | dict.fromkeys(order.key_ids, now + order.seconds)
        orders = {key_id: until for key_id, until in orders.items() if until > now}
        if len(orders) > MAX_KEPT_OUT:
            raise Error(f"a server keeps at most {MAX_KEPT_OUT} keys out")
        self._kept_out_until = orders

    def describe(self, asked: Describe, fabric: Fabric, now: float) -> KeyStates:
        switches = {switch.address: name for name, switch in fabric.switches.items()}
        longest_reported = heapq.nsmallest(
            min(asked.uncached, MAX_BATCH),
            (
                (first, key_id)
                for key_id, (first, last) in self._reported.items()
                if first < last > now - REPORT_MEMORY_S and not self._has_copies(key_id)
            ),
        )
        return KeyStates(
            tuple(self._state(k, switches, now) for k in asked.key_ids[:MAX_BATCH]),
            tuple(self._state(k, switches, now) for _, k in longest_reported),
        )

    def _has_copies(self, view_id: bytes) -> bool:
        subject = self._subjects.find(view_id)
        if subject is None or subject.line is None:
            return False
        return any(copy.view.question == subject.question for copy in subject.line.copies)

    def _state(self, view_id: bytes, switches: dict[str, str], now: float) -> KeyState:
        state = KeyState(view_id, None, kept_out_s=self._kept_out_s(view_id, now))
        if (subject := self._subjects.find(view_id)) is None:
            return state
        state = replace(
            state,
            name=subject.key[:MAX_NAME_BYTES],
            key_bytes=len(subject.key),
            value_bytes=subject.value_bytes,
            writes_per_s=subject.writes_per_s(now),
            is_withheld=self._is_withheld(view_id, now),
        )
        if subject.question:
            request = views.commands_of(subject.question)
            name, _, *rest = request.commands[0][: SHOWN_ARGUMENTS + 2]
            shown = tuple(word[:SHOWN_ARGUMENT_BYTES] for word in (name, *rest))
            state = replace(state, command=shown, protocol=request.protocol)
        if (line := subject.line) is None:
            return state
        copies = (
            CopyState(
                switches.get(copy.address, copy.address),
                copy.place.ticket,
                _state_of(line, copy, now),
                max(copy.serves_until - now, 0.0),
            )
            for copy in line.copies
            if copy.view.view_id == view_id and not copy.part
        )
        others = [v.view_id for v in line.views.values() if v.copies and not v.is_own]
        is_crowded = bool(subject.question) and len(line.views) >= views.MAX_VIEWS
        return replace(
            state,
            copies=tuple(copies),
            view_ids=tuple(others) if view_id == line.key_id else (),
            is_crowded_out=is_crowded and view_id not in line.views,
        )


def _state_of(line: Line, copy: Copy, now: float) -> str:
    if any(e and e.in_flight and now - e.silent_since > SILENT_S for e in (copy, copy.shared)):
        return "silent"
    if line.blocked:
        return "invalidating"
    return "serving" if copy.view.answer is not NOTHING and copy.serves_until > now else "filling"
