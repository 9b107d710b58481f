"""An acceptor's state in a file."""

from __future__ import annotations

from pathlib import Path
from random import Random

from distcache_controller.paxos.acceptor import AcceptorState
from distcache_core.errors import WireError
from distcache_core.rpc import decode, encode
from distcache_core.state_file import StateFile

ACCEPTOR_FORMAT = 1


class AcceptorFile:
    def __init__(self, state_dir: Path, name: str) -> None:
        self._name = name
        remedy = (
            "Do not restore it from a backup: remove it, start this replica, and run "
            f"`distcache controller replace {name}`."
        )
        self._file = StateFile(state_dir / "acceptor", "acceptor", ACCEPTOR_FORMAT, remedy)

    def load(self, random: Random) -> AcceptorState:
        """The saved state, or that of a new incarnation. Raises StateError for a damaged file."""
        if (data := self._file.read()) is None:
            self.save(state := AcceptorState.new(self._name, random))
            return state
        try:
            state = decode(data, AcceptorState)
        except WireError as error:
            raise self._file.damaged(error) from None
        if state.name != self._name:
            raise self._file.damaged(f'it is the state of "{state.name}"')
        return state

    def save(self, state: AcceptorState) -> None:
        self._file.write(encode(state))
