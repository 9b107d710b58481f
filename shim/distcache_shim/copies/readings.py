"""Asks the store all that is cached of a key, and makes sense of the outcome. No I/O."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from distcache_core import views
from distcache_shim.copies.view import NOTHING, Answer
from distcache_shim.effects import NEVER, Effects
from distcache_shim.stores.base import (
    Examine,
    Examined,
    Executed,
    Failed,
    Fetch,
    Fetched,
    Outcome,
    Refused,
    Relay,
)


class Reading(NamedTuple):
    answers: Mapping[bytes, Answer]
    """By question. An error is NOTHING."""
    ttl_s: float = NEVER
    refused: Collection[bytes] = ()
    """The commands whose reply the store cannot vouch for, whatever it is."""


def read(
    effects: Effects,
    key: bytes,
    questions: list[bytes],
    for_copy: bool,
    done: Callable[[Reading | Failed, float], None],
) -> None:
    def take(outcome: Outcome, now: float) -> None:
        parts = outcome.outcomes if isinstance(outcome, Examined) else [outcome] * len(questions)
        failure = next((part for part in parts if isinstance(part, Failed)), None)
        ttl_s = outcome.ttl_s if isinstance(outcome, Fetched | Examined) else NEVER
        answers = dict(zip(questions, map(answer_of, parts), strict=True))
        refused = [
            q for q, part in zip(questions, parts, strict=True) if q and type(part) is Refused
        ]
        done(failure or Reading(answers, ttl_s, refused), now)

    if any(questions):
        reads = [_relay(question) if question else Fetch(key) for question in questions]
        effects.ask_store(Examine(key, reads, for_copy), take)
    else:
        questions = [views.VALUE]
        effects.ask_store(Fetch(key, for_copy), take)


def answer_of(outcome: Outcome) -> Answer:
    if isinstance(outcome, Fetched):
        return outcome.value
    if isinstance(outcome, Executed) and isinstance(reply := outcome.reply, bytes):
        return NOTHING if reply.startswith((b"-", b"!")) else reply
    return NOTHING


def size_of(outcome: Outcome) -> int:
    answer = answer_of(outcome)
    return views.UNFIT_BYTES if answer is NOTHING else len(answer or b"")


def _relay(question: bytes) -> Relay:
    request = views.commands_of(question)
    return Relay(
        request.commands, request.protocol, views.UNFIT_BYTES - 1, database=request.database
    )
