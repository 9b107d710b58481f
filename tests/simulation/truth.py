"""What each key may hold, given that a store which goes back in time loses only its own writes."""

from collections import defaultdict
from dataclasses import dataclass, replace

NEVER = float("inf")


@dataclass
class Write:
    key: bytes
    value: bytes | None
    expires_at: float
    is_forfeit: bool = False
    """Whether its store has lost it. It may have reached another store before that."""


class Truth:
    """Judges each read that a store carries out."""

    def __init__(self, world):
        self.world = world
        self.violation = None
        self._writes = defaultdict(list)
        self._first_loss_at = {}

    def note(self, write):
        self._writes[write.key].append(write)

    def forfeit(self, write):
        write.is_forfeit = True
        self.excuse(write.key, self.world.now)
        self.world.seen["writes_lost"] += 1

    def excuse(self, key, since):
        """From then on only the stores' own answers for the key are judged."""
        self._first_loss_at[key] = min(since, self._first_loss_at.get(key, NEVER))

    def judge(self, store, key, value):
        allowed = set()
        for write in reversed([Write(key, None, NEVER), *self._writes[key]]):
            allowed.add(write.value if write.expires_at > self.world.now else None)
            if not write.is_forfeit:
                break
        if value not in allowed and not self.violation:
            self.violation = (
                f"at {self.world.now:.6f}, {key} is {value!r:.30} in {store}, "
                f"and may only be {', '.join(sorted(f'{each!r:.30}' for each in allowed))}"
            )

    def spared(self, history):
        """The calls that must be linearizable: on each key, those until it first lost a write."""
        for call in history:
            lost_at = self._first_loss_at.get(call.key, NEVER)
            if call.end <= lost_at:
                yield call
            elif call.start <= lost_at and not call.is_read:
                yield replace(call, end=NEVER, existed=None)
