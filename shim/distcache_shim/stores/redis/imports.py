"""Puts keys into a move's target."""

from __future__ import annotations

from collections.abc import Sequence

from distcache_core.databases import key_of, split_name
from distcache_core.peer_api import Parcel
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores.errands import Admit, Admitted, Spoiled, Stage, cannot_move
from distcache_shim.stores.redis.connection import NO_WRITES, Command, ReplyError
from distcache_shim.stores.redis.ledger import Ledgers
from distcache_shim.stores.redis.session import Session, checked


def admit(session: Session, ledgers: Ledgers, job: Admit) -> Admitted:
    """Only errands add marks, and they run in order. So no unmarked key changes under this."""
    if (marked := ledgers.marked(job.ledger, job.keys, job.mends)) is None:
        raise Spoiled("the move's ledger is gone")
    unmarked = unsettled = [key for key in job.keys if key not in marked]
    if job.fetched or not job.takes_back:
        exists = session.ask_each({key: (b"EXISTS", key_of(key)) for key in unmarked})
        unsettled = [key for key in unmarked if exists[key] != 1 or key in job.newer]
    result = _store(session, job, set(unsettled)) if job.fetched else Admitted(unsettled, {}, {})
    left_out = {*result.lacking, *result.refused}
    to_mark = [k for k in unmarked if k not in left_out and (k in job.to_mark or k in job.newer)]
    try:
        if to_mark:
            ledgers.mark(job.ledger, to_mark)
    except Refused as error:
        result.unmarked.update(
            dict.fromkeys(to_mark, f"the target's store refuses writes: {error}")
        )
    return result


def stage(session: Session, job: Stage) -> None:
    connection, size = session.connection, sum(map(len, job.pieces))
    connection.read_settings()
    if cause := connection.too_large(size, size):
        raise Refused(cause)
    expiry_ms = job.parcel.expiry_ms(session.clock_ms(), job.age.now())
    database, name = split_name(job.name)
    session.select(database)
    head = b"RESTORE", name, b"0" if expiry_ms is None else b"%d" % max(expiry_ms, 1)
    with session.allowing_for(size):
        connection.sock.sendall(b"*6\r\n%b$%d\r\n" % (_arguments(head), size))
        for piece in job.pieces:
            connection.sock.sendall(piece)
        connection.sock.sendall(b"\r\n" + _arguments((b"REPLACE", b"ABSTTL")))
        answer = connection.read()
    if isinstance(answer, ReplyError) and not str(answer).startswith("ERR "):
        raise Unavailable(_refusal(job.parcel.key, answer))
    checked(answer)


def _store(session: Session, job: Admit, unsettled: set[bytes]) -> Admitted:
    commands: dict[bytes, Command] = {k: (b"UNLINK", key_of(k)) for k in unsettled & {*job.newer}}
    parcels = [parcel for parcel in job.parcels if parcel.key in unsettled]
    refused, size = {}, sum(len(parcel.content) for parcel in parcels)
    now_ms = session.clock_ms() if any(parcel.ttl_ms is not None for parcel in parcels) else 0
    for parcel in parcels:
        if cause := session.connection.too_large(len(parcel.content), len(parcel.content)):
            refused[parcel.key] = cannot_move(parcel.key, cause)
        else:
            commands[parcel.key] = _restore(parcel, now_ms, job.age.now())
    for key, name in job.staged.items():
        staged = key_of(name)
        commands[key] = (
            (b"RENAME", staged, key_of(key)) if key in unsettled else (b"UNLINK", staged)
        )
    with session.allowing_for(size):
        answers = session.ask_each(commands)
    for key, answer in answers.items():
        if isinstance(answer, ReplyError):
            refused[key] = _refusal(key, answer)
    stored = [parcel for parcel in parcels if parcel.key not in refused]
    size = sum(len(parcel.key) + len(parcel.content) for parcel in stored)
    return Admitted([], refused, {}, (len(stored), size))


def _restore(parcel: Parcel, now_ms: int, age_s: float) -> Command:
    key, expiry_ms = key_of(parcel.key), parcel.expiry_ms(now_ms, age_s)
    if expiry_ms is not None and expiry_ms <= now_ms:
        return b"UNLINK", key
    return b"RESTORE", key, b"%d" % (expiry_ms or 0), parcel.content, b"REPLACE", b"ABSTTL"


def _refusal(key: bytes, error: Exception) -> str:
    if str(error).startswith(NO_WRITES):
        return f"the target's store refuses writes: {error}"
    return cannot_move(key, error)


def _arguments(arguments: Sequence[bytes]) -> bytes:
    return b"".join([b"$%d\r\n%b\r\n" % (len(argument), argument) for argument in arguments])
