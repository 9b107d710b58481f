"""Tells the Lua scripts that can only touch their declared keys from those that might not.

Redis lets a script name any key. A script is recognised as confined when each of its calls has
the form `redis.call('NAME', KEYS[1], ...)` for a command with that one key. A local that is set
to `KEYS[n]` and used nowhere else may stand for it. Any other is guarded as it runs, which
the loops in C leave to the shim's Python.
"""

from __future__ import annotations

import re
from collections import OrderedDict
from hashlib import sha1

from distcache_core.commands import Arguments, CommandTable
from distcache_core.pieces import MAX_BODY_BYTES

MAX_SCRIPT_BYTES = 16 << 10
MAX_VERDICTS = 4096
MAX_JUDGED_BYTES = 4 << 20

_DIGEST = re.compile(rb"[0-9a-fA-F]{40}")
_TOKEN = re.compile(
    rb"""--\[(=*)\[.*?\]\1\] | --[^\r\n]* | \[(=*)\[.*?\]\2\]
    | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | \w+ | \S""",
    re.DOTALL | re.VERBOSE,
)
# The patterns below match tokens that are joined by spaces, with each string reduced to 'word.
_KEY = rb"KEYS \[ \d+ \]"
_ALIAS = re.compile(rb" local ([A-Za-z]\w*) = %b(?= (?!and |or )[\w;])" % _KEY)
_CALL = re.compile(rb" redis \. p?call \( '(\w+) (?:, (%b|\w+) )?(?=[,)])" % _KEY)
_HELPER = re.compile(rb" redis \. (?:error_reply|status_reply|sha1hex|setresp|log|LOG_\w+)(?= )")
_WAYS_OUT = frozenset(
    b"redis server KEYS _G getfenv setfenv getmetatable load loadstring debug".split()
)


class Scripts:
    """Remembers the confined scripts by their SHA-1, for EVALSHA."""

    def __init__(self) -> None:
        self.judged: dict[bytes, bool] = {}
        """For the loops in C: by source and by digest, whether each recent script is confined."""
        self._judged_bytes = 0
        self._verdicts: OrderedDict[bytes, bool] = OrderedDict()

    def learn(self, source: bytes, table: CommandTable) -> bool:
        digest = sha1(source, usedforsecurity=False).hexdigest().encode()
        if digest not in self._verdicts:
            self._verdicts[digest] = is_confined(source, table)
            if len(self._verdicts) > MAX_VERDICTS:
                self._verdicts.popitem(last=False)
        verdict = self._note(digest, self._recall(digest))
        # A source that looks like a digest must not speak for the script that has it.
        return verdict if _DIGEST.fullmatch(source) else self._note(source, verdict)

    def confined(self, name: bytes, arguments: Arguments, table: CommandTable) -> bool:
        script = arguments[1]
        if name in (b"eval", b"eval_ro"):
            return self.learn(script, table)
        is_digest = name.startswith(b"evalsha") and bool(_DIGEST.fullmatch(script))
        return is_digest and self._note(script, self._recall(script.lower()))

    def forget_all(self) -> None:
        self._verdicts.clear()
        self.judged.clear()
        self._judged_bytes = 0

    def _note(self, script: bytes, verdict: bool) -> bool:
        if len(script) <= MAX_BODY_BYTES:
            if len(self.judged) >= MAX_VERDICTS or self._judged_bytes >= MAX_JUDGED_BYTES:
                self.judged.clear()
                self._judged_bytes = 0
            self._judged_bytes += len(script) * (script not in self.judged)
            self.judged[script] = verdict
        return verdict

    def _recall(self, digest: bytes) -> bool:
        if digest in self._verdicts:
            self._verdicts.move_to_end(digest)
        return self._verdicts.get(digest, False)


def is_confined(source: bytes, table: CommandTable) -> bool:
    if len(source) > MAX_SCRIPT_BYTES:
        return False
    tokens = [_reduced(m[0]) for m in _TOKEN.finditer(source) if not m[0].startswith(b"--")]
    text = b" %b ; " % b" ".join(tokens)
    aliases = _ALIAS.findall(text)

    def without_confined(call: re.Match[bytes]) -> bytes:
        name, key = call[1].lower(), call[2] or b""
        command = table.commands.get(name)
        if name == b"time":
            return b" ( %b " % key
        if not command or not (key.startswith(b"KEYS ") or key in aliases):
            return call[0]
        # These take more keys only as further arguments, and here there is none.
        alone = name in (b"del", b"unlink", b"exists") and call.string[call.end()] == ord(")")
        return b" ( " if command.has_one_key or alone else call[0]

    rest = _HELPER.sub(b" ", _CALL.sub(without_confined, _ALIAS.sub(b" ", text)))
    return _WAYS_OUT.union(aliases).isdisjoint(rest.split()) and _WAYS_OUT.isdisjoint(aliases)


def _reduced(token: bytes) -> bytes:
    if len(token) == 1 or token[0] not in b"\"'[":
        return token
    return b"'" + (token[1:-1] if token[1:-1].isalpha() else b"")
