"""Seeded command sequences, and the comparison of a proxy's replies with a plain Redis's."""

from distcache_core import wire
from support.proxy import as_bytes

FAR_S = 2_100_000_000
NEAR = [0, 1, 15, 16, 17, 63, 64, 65, 127, 128, 129]
NUMBERS = [0, 1, -1, 7, "007", "+1", " 1", "1.5", "", "x", (1 << 63) - 1, -(1 << 63), 1 << 63]

# Each word in lower case is a field of `Generator`: k any key, t a key with the one hash tag.
STRINGS = """
    GET k; GET k; GET k; GET k; GET t; GET t; MGET k k t k; STRLEN k; TYPE k; EXISTS k t k k
    SET k v; SET k v; SET t v; SET k n; SET k v option; SET k v option option; SET k v expiry
    SET k v expiry option; SET k v expiry expiry; SET k v EX n0; SETNX k v; GETSET k v
    SETEX k long v; PSETEX k 9000000 v; SETEX k n0 v; MSET k v t v k v; MSET k v k; GETDEL k
    GETEX k; GETEX k expiry; GETEX k PERSIST; GETEX k option; DEL k; UNLINK k t k; TOUCH k t
    INCR k; DECR k; INCRBY k n; DECRBY k n; APPEND k v; EXPIRE k long; PEXPIRE k n0
    EXPIREAT k at condition; EXPIREAT k at condition condition; PEXPIREAT k 1; PERSIST k
    TTL k; PTTL k; EXPIRETIME k
"""
OTHERS = """
    SETRANGE k i v; GETRANGE k i i; INCRBYFLOAT k 1.5; SETBIT k i 1; BITCOUNT k
    BITFIELD k INCRBY U8 i 3; BITOP XOR t t t; PFADD t i; PFCOUNT t; PFCOUNT t t; PFMERGE t t
    HSET k i i; HGETALL k; HINCRBY k i n; HDEL k i; RPUSH k v v; LPOP k; LPOP k 2; LRANGE k 0 -1
    RPUSH t i; LMOVE t t LEFT RIGHT; LMPOP 2 t t LEFT; LMPOP n t LEFT; SORT t STORE t
    SORT t BY NOSORT GET #; SADD t i i; SMEMBERS t; SMISMEMBER t i i; SINTERSTORE t t t
    SMOVE t t i; ZADD t 1.5 i; ZSCORE t i; ZRANGE t 0 -1 WITHSCORES; ZUNIONSTORE t 2 t t
    ZPOPMIN t; GEOADD t 13.3 38.1 i; GEORADIUS t 13 38 99 KM STORE t STORE t; XADD k id F i
    XREAD COUNT 2 STREAMS t 0; XLEN k; RENAME t t; RENAMENX t t; COPY t t REPLACE; MSETNX t v t v
    EVAL declared 1 k v; EVAL failing 1 k; EVAL_RO reading 1 k; EVALSHA 0000 1 k; DBSIZE
    OBJECT REFCOUNT NOKEY; OBJECT WHAT k; PING; PING v; ECHO v; SELECT database; SELECT X; EXEC
    NOSUCH v v; CLIENT SETNAME v; CLIENT GETNAME; CLIENT WHAT; DISCARD; UNWATCH; AUTH v; HELLO 4
"""
IN_TRANSACTION = """
    GET t; SET t v; INCR t; DEL t t; RPUSH t v; MGET t t; PING; GET; NOSUCH; MULTI; UNWATCH
    CLIENT GETNAME; CLIENT SETNAME v; CONFIG GET NOTHING
"""
ACROSS_SHARDS = """
    GET k; SET k v; INCR k; RPUSH k v; EXPIRE k long; MSET k v k v t v; MSET k v k; MGET k k t k
    DEL k k k; UNLINK k t; EXISTS k t k k; TOUCH k k; RENAME t t; ECHO v; UNWATCH; HGETALL k
    EVAL declared 1 k v; EVAL failing 1 k
"""
UNDECLARED = "return redis.call('set', ARGV[1], ARGV[2])"


def templates(text):
    return [each.split() for each in text.replace("\n", ";").split(";") if each.strip()]


class Generator:
    def __init__(self, random, everything=True, database=0):
        self.random = random
        self.everything = everything
        self.tagged = [b"{tag}a", b"{tag}b", b"c{tag}"]
        self.keys = [b"", b"plain", b"\0\r\n\xff", b"{}", b"k" * 251, *self.tagged]
        self.keys += [b"l" * (wire.MAX_INLINE_KEY_BYTES + 1)]
        self._templates = templates(STRINGS) * 2 + (templates(OTHERS) if everything else [])
        pick = random.choice
        self._fields = {
            "database": lambda: [database],
            "k": lambda: [pick(self.keys)],
            "t": lambda: [pick(self.tagged)],
            "v": lambda: [self.value()],
            "n": lambda: [pick(NUMBERS)],
            "n0": lambda: [pick([0, -1, "x", (1 << 63) - 1])],
            "i": lambda: [random.randrange(-2, 9)],
            "id": lambda: [f"{random.randrange(99)}-1"],
            "long": lambda: [random.randrange(5000, 9000)],
            "at": lambda: [FAR_S + random.randrange(3)],
            "option": lambda: [pick(["NX", "xx", "GET", "KeepTTL", "GET\0?", "what"])],
            "condition": lambda: [pick(["NX", "XX", "GT", "lt", "what"])],
            "expiry": lambda: pick([["EX", 7000], ["px", 8000000], ["EXAT", FAR_S], ["EX"]]),
            "declared": lambda: ["return {redis.call('getset', KEYS[1], ARGV[1]), 1.5, false}"],
            "failing": lambda: ["redis.call('del', KEYS[1]) return redis.call('incr', KEYS[1], 1)"],
            "reading": lambda: ["return redis.call('type', KEYS[1])"],
        }

    def value(self):
        size = self.random.choice([*NEAR, *NEAR, 1300, 1400, 3000])
        return self.random.choice([self.random.randbytes(size), b"\r\n" * (size // 2), b"12"])

    def pipeline(self):
        commands = []
        for _ in range(self.random.choice([1, 1, 3, 12])):
            if self.everything and self.random.random() < 0.05:
                commands += self.transaction()
            else:
                commands.append(self._spoiled(self._command(self._templates)))
            if self.random.random() < 0.5:
                commands += [["GET", key] for key in commands[-1][1:2] * 2]
        return commands

    def _command(self, choices):
        words = self.random.choice(choices)
        return [part for w in words for part in (self._fields[w]() if w in self._fields else [w])]

    def _spoiled(self, command):
        """Now and then it lacks its last argument, or has its name in lower case."""
        luck = self.random.random()
        if luck < 0.04 and len(command) > 1 and command[0] not in ("HELLO", "LMPOP", "ZUNIONSTORE"):
            return command[:-1]
        return [command[0].lower(), *command[1:]] if luck < 0.1 else command

    def transaction(self, text=IN_TRANSACTION, most=3):
        choices = templates(text)
        body = [self._command(choices) for _ in range(self.random.randrange(most + 1))]
        return [["MULTI"], *body, [self.random.choice(["EXEC", "EXEC", "EXEC", "DISCARD"])]]


def assert_same(ours, theirs, commands):
    brief = [" ".join(f"{word!r:.20}" for word in command) for command in commands[:40]]
    replies = zip(commands, ours.pipeline(commands), theirs.pipeline(commands), strict=True)
    for command, got, expected in replies:
        slack = {b"TTL": 60, b"PTTL": 60_000, b"EXPIRETIME": 60}.get(as_bytes(command[0]).upper())
        if slack and got[:1] == expected[:1] == b":" and int(expected[1:]) > 0:
            assert abs(int(got[1:]) - int(expected[1:])) <= slack, command
        else:
            assert got == expected, (
                f"{command!r:.300} gave {got!r:.200}, not {expected!r:.200}, in {brief}"
            )


def play(ours, theirs, generator, rounds, pipelines):
    """Each round begins with every key in the switches, and ends with a look at them all."""
    keys = generator.keys
    for _ in range(rounds):
        assert_same(ours, theirs, [["SET", key, generator.random.randbytes(128)] for key in keys])
        ours.heat(*keys)
        hits = ours.figure("switch_hits")
        for _ in range(pipelines):
            assert_same(ours, theirs, generator.pipeline())
        assert_same(ours, theirs, [[verb, key] for key in keys for verb in ("GET", "TYPE", "TTL")])
        assert ours.figure("switch_hits") > hits
