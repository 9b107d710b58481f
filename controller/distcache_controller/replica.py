"""One controller, with no I/O and no clock: events and the time go in, messages come out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from random import Random

from distcache_controller import founding, histories, restoring
from distcache_controller.changes import plan
from distcache_controller.detector import Detector
from distcache_controller.election import Election
from distcache_controller.heard import Heard, Shims
from distcache_controller.messages import Ack, Announce, Canvass, Message, Relayed, Support
from distcache_controller.moving import Mover
from distcache_controller.record import Record
from distcache_controller.remap import Remapper, partitions_moved
from distcache_controller.spreading import Spreader
from distcache_controller.store import EMPTY, Store, Stored, StoreError
from distcache_controller.tokens import tokens_moving
from distcache_controller.voters import Electorate
from distcache_controller.witnesses import Verdict, Witnesses
from distcache_core import ownership
from distcache_core.controller_api import (
    Apply,
    Command,
    Outcome,
    Replace,
    Restore,
    ShimReport,
    SwitchReport,
)
from distcache_core.errors import ConfigError, Error, WireError
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import decode_map, encode_map, fingerprint
from distcache_core.ownership import MOVED, Claim
from distcache_core.rpc import Refused, Unavailable

TICK_S = 0.125
"""How often `tick` is to be called."""
_STORE_CHECK_S = 5.0
_SPREAD_PERIOD_S = 0.5
_MAX_WAITING_COMMANDS = 16


@dataclass
class Ticket:
    command: Command
    result: Outcome | Error | None = None


@dataclass(frozen=True)
class _Write:
    record: Record
    map: FabricMap
    sentences: Sequence[str] = ()
    voters: Mapping[str, int] | None = None
    ticket: Ticket | None = None
    outcome: Outcome | None = None
    afresh: bool = False
    """Whether the map is another history's, whose nodes have yet to be heard."""


class Replica:
    """Elects a leader, which watches the switches and writes each new map to the store.

        store = PaxosRegister(saved_state, fabric.controllers, save, send, random)
        replica = Replica("controller0", fabric, store, send, random, now)
        replica.tick(now)                           # every TICK_S
        replica.receive(sender, message, now)       # what another replica gave to its `send`
        replica.testify("spine0", claim, now)       # before each `hear`
        replica.hear("spine0", SwitchReport(ready=True), now)
        replica.map                                 # for agents and shims

    `send` must not call back into the replica. `say` gets the sentence for each decision.
    Any method raises ConfigError on finding that the store holds something other than our map.
    """

    def __init__(
        self,
        name: str,
        fabric: Fabric,
        store: Store,
        send: Callable[[str, Message], object],
        random: Random,
        now: float,
        say: Callable[[str], object] = lambda sentence: None,
        seed: FabricMap | None = None,
    ) -> None:
        self.name = name
        self.store = store
        self.election = Election(name, send, now)
        self.map: FabricMap | None = None
        """The newest map known here to have been stored."""
        self.encoded_map = b""
        self.heard: dict[str, Heard] = {}
        self.trouble: str | None = None
        """Why the last operation on the store failed."""
        self.detector = Detector(fabric, now)
        self.mover = Mover(now)
        self.witnesses = Witnesses(fingerprint(fabric))
        self.dispute: str | None = None
        """Why the leader makes no change of ownership."""
        self.seed = seed
        """The map to found a cluster from; None once the cluster's map has all that it knows."""
        self._file_fabric = fabric
        self._send = send
        self._random = random
        self._say = say
        self._remapper, self._spreader = Remapper(), Spreader()
        self._stored = EMPTY
        self._announced = 0
        self._busy = self._standing = False
        self._write: _Write | None = None
        self._tickets: deque[Ticket] = deque()
        self._incarnations = {name: store.incarnation}
        self._unrelayed: set[str] = set()
        self._rival = (0, "")
        self._pass_due = self._spread_due = self._read_due = self._check_due = now
        if store.known:
            # Who led before a restart is no news, and no reason to wait.
            self.election.term = self._adopt(store.known)[1]

    @property
    def fabric(self) -> Fabric:
        return self.map.fabric if self.map else self._file_fabric

    @property
    def electors(self) -> Collection[str]:
        return self.store.voters or self.fabric.controllers

    def is_voting(self, name: str) -> bool:
        """Whether the replica, as last heard from, has a vote."""
        if (voters := self.store.voters) is None:
            return name in self.fabric.controllers
        return name in voters and voters[name] == self._incarnations.get(name, voters[name])

    def has_word_for_leader(self) -> bool:
        """Whether its next `Ack` would pass on what some node has said."""
        return bool(self._unrelayed) or self.witnesses.has_unrelayed()

    def tick(self, now: float) -> None:
        while True:
            if self._busy and (result := self.store.poll(now)) is not None:
                self._complete(result, now)
            if self.election.leading:
                self._keep_lead(now)
            while self._tickets and not self.election.leading:
                self._tickets.popleft().result = Unavailable(f"{self.name} is not the leader")
            if self._busy:
                return
            self._begin(now)
            if not self._busy:
                return

    def receive(self, sender: str, message: Message, now: float) -> None:
        match message:
            case Announce():
                self.election.follow(sender, message.term, now)
                if message.term == self.election.term:
                    self._announced, self.dispute = message.revision, message.dispute
                told = self._relay(now), self.witnesses.relay()
                self._send(sender, Ack(self.election.term, self.store.incarnation, *told))
            case Ack():
                self._incarnations[sender] = message.incarnation
                self.election.acknowledged(sender, message.term, now)
                for name, testimony in message.testimonies.items():
                    self.testify(name, testimony.claim, now, testimony.map)
                for name, said in message.heard.items():
                    at = now - said.age_s
                    self._note(name, Heard(at, said.applied_version, said.report, said.shim))
            case Canvass():
                self.election.canvassed(sender, now)
            case Support():
                self.election.supported(sender, now)
            case _:
                self.store.receive(sender, message, now)
        self.tick(now)

    def hear(
        self,
        node: str,
        report: SwitchReport | None,
        now: float,
        applied_version: int = 0,
        shim: ShimReport | None = None,
    ) -> None:
        """Takes an agent's heartbeat or, with no report, a shim's."""
        applied = report.applied_version if report else applied_version
        if self._note(node, Heard(now, applied, report, shim)):
            self.tick(now)
        if node in self.heard and not self.election.leading:
            self._unrelayed.add(node)

    def testify(self, node: str, claim: Claim, now: float, shown: bytes | None = None) -> Verdict:
        """Takes what a node says of its map, be the node in the fabric or not."""
        if (verdict := self.witnesses.take(node, claim, now, shown)) == "agrees":
            self.follower_has(claim.version, claim.origin)
        return verdict

    def follower_has(self, version: int, origin: str) -> None:
        """Followers never go back, so a cluster that was founded anew must overtake them."""
        if origin.endswith(MOVED):
            # Its map is joined with ours, which overtakes it too.
            return
        if (
            self.election.leading
            and version < histories.MAX_VERSION
            and self._is_rival(version, origin)
        ):
            self._rival = max(self._rival, (version, origin))

    def submit(self, command: Command, now: float) -> Ticket:
        """The ticket gets its result within a bounded time."""
        ticket = Ticket(command)
        if len(self._tickets) >= _MAX_WAITING_COMMANDS:
            ticket.result = Unavailable(f"{self.name} has too many commands waiting")
        else:
            self._tickets.append(ticket)
            self.tick(now)
        return ticket

    def _is_rival(self, version: int, origin: str) -> bool:
        ours = self.map
        if ours is None:
            return False
        return version > ours.version or (version == ours.version and origin != ours.origin)

    def _note(self, node: str, heard: Heard) -> bool:
        fabric = self.fabric
        if node not in (fabric.switches if heard.report else fabric.servers):
            return False
        if not heard.report and self.witnesses.dissents(node):
            return False
        if node not in self.heard or heard.at >= self.heard[node].at:
            self.heard[node] = heard
        leading = self.election.leading
        if not (leading and heard.report and self.detector.hear(node, heard.report, heard.at)):
            return False
        self._pass_due = heard.at
        return True

    def _relay(self, now: float) -> dict[str, Relayed]:
        names, self._unrelayed = sorted(self._unrelayed & self.heard.keys()), set()
        heard = ((name, self.heard[name]) for name in names)
        return {n: Relayed(now - h.at, h.applied_version, h.report, h.shim) for n, h in heard}

    def _keep_lead(self, now: float) -> None:
        news, self._announced = self._announced != self._stored.revision, self._stored.revision
        word = Announce(self.election.term, self._stored.revision, self.dispute)
        self.election.announce(self.fabric.controllers, word, now, news)
        if self.name not in self.fabric.controllers:
            self._resign("it is no longer among the controllers", now)
        elif self.election.is_abandoned(self.electors, now):
            self._resign("no majority of the replicas answers", now)

    def _resign(self, cause: str, now: float) -> None:
        if self.election.leading:
            self._say(f"{self.name} gives up the lead: {cause}.")
        self.election.resign(now)

    def _begin(self, now: float) -> None:
        """Starts the next operation on the store, if one is called for."""
        if (known := self.store.known) and known.revision > self._stored.revision:
            self._observe(known, now)
        self._show_seed(now)
        self.witnesses.tidy(now)
        if self.election.leading:
            assert self.map is not None
            self._reconcile(self.map, now)
            while self._tickets and not self._busy:
                self._serve(self._tickets.popleft(), self.map, now)
            if not self._busy and now >= self._pass_due:
                self._run_pass(self.map, now)
            if not self._busy and now >= self._check_due:
                self._read(now)
        elif self.name in self.fabric.controllers and self.election.canvass(self.electors, now):
            self._standing = True
            self._read(now)
        elif self._announced and now >= self._read_due:
            announced, self._announced = self._announced, 0
            if announced != self._stored.revision or self.trouble:
                self._read(now)

    def _read(self, now: float) -> None:
        self._busy, self._check_due = True, now + _STORE_CHECK_S
        self.store.begin_read(now)

    def _record(self, new: FabricMap, claim: bool = False) -> Record:
        encoded = self.encoded_map if new is self.map else encode_map(new)
        return Record(self.name, self.election.term + claim, encoded)

    def _swap(self, write: _Write, now: float) -> None:
        self._busy, self._write = True, write
        self.store.begin_swap(self._stored.revision, write.record.encode(), now, write.voters)

    def _complete(self, result: Stored | StoreError, now: float) -> None:
        write, standing = self._write, self._standing
        self._write, self._busy, self._standing = None, False, False
        if isinstance(result, StoreError):
            self.trouble, self._read_due = str(result), now + TICK_S
            if write and write.ticket:
                write.ticket.result = Unavailable(f"the change may not be stored: {result}")
            self._resign(str(result), now)
            return
        self.trouble = None
        if write:
            self._written(write, result, now)
            return
        if self.election.leading and result.revision != self._stored.revision:
            self._resign("the store has been written by another", now)
        self._observe(result, now)
        if standing and self.election.leader(now) is None and self.name in self.fabric.controllers:
            current = self.map or founding.found(self.fabric, self.seed, self._new_origin())
            self._swap(_Write(self._record(current, claim=True), current), now)

    def _written(self, write: _Write, stored: Stored, now: float) -> None:
        self._stored = stored
        self._publish(write.map, write.record.map)
        if write.record.term > self.election.term:
            self.election.lead(write.record.term, now)
            self._listen_afresh(now)
            self._say(
                f"{self.name} leads, in term {write.record.term}, from map {write.map.version}."
            )
        elif write.afresh:
            self._listen_afresh(now)
        for sentence in write.sentences:
            self._say(f"Map {write.map.version}: {sentence}")
        if write.voters:
            # Until new voters know of their vote, they depend on the old. A write tells them.
            self._swap(replace(write, sentences=(), voters=None), now)
        elif write.ticket:
            write.ticket.result = write.outcome

    def _listen_afresh(self, now: float) -> None:
        self.detector, self._remapper = Detector(self.fabric, now), Remapper()
        self._spreader, self.mover = Spreader(), Mover(now)

    def _observe(self, stored: Stored, now: float) -> None:
        leader, term = self._adopt(stored)
        if term > self.election.term and leader != self.name:
            self.election.follow(leader, term, now)
        self.election.term = max(self.election.term, term)

    def _adopt(self, stored: Stored) -> tuple[str, int]:
        """Takes the register's map unless we know a newer one. Returns its leader and term."""
        if stored.revision == 0:
            self._stored = stored
            return "", 0
        try:
            record = Record.decode(stored.value)
            found = self.map if record.map == self.encoded_map else None
            found = found or decode_map(record.map)
        except WireError as error:
            raise ConfigError(f"the map in {self.store.backend} cannot be used: {error}") from None
        if fingerprint(found.fabric) != fingerprint(self._file_fabric):
            raise ConfigError(
                f'the stored map is of fabric "{found.fabric.name}", whose name or key_seed is not '
                "the fabric file's. Correct the file, or give this controller another store."
            )
        self._stored = stored
        if self.map is None or found.version >= self.map.version:
            self._publish(found, record.map)
        return record.leader, record.term

    def _publish(self, new: FabricMap, encoded: bytes) -> None:
        self.map, self.encoded_map = new, encoded
        self.witnesses.use(new)
        for gone in self.heard.keys() - new.fabric.switches.keys() - new.fabric.servers.keys():
            del self.heard[gone]

    def _new_origin(self) -> str:
        return f"{self._random.getrandbits(64):016x}"

    def _show_seed(self, now: float) -> None:
        """The cluster may have been founded from an older seed than this replica's."""
        if self.seed and self.map:
            claim = ownership.claim_of(self.seed)
            if self.testify(self.name, claim, now, encode_map(self.seed)) == "agrees":
                self.seed = None

    def _reconcile(self, current: FabricMap, now: float) -> None:
        """Takes in what nodes know and the map does not, or finds that this cannot be done."""
        for node, claim in self.witnesses.having("news").items():
            theirs = self.witnesses.map_of(claim)
            sentence = f"The version overtakes {claim.version}, which {node} has from before."
            if newer := histories.is_newer(theirs, current):
                sentence = (
                    f"Map {claim.version}, on {node}, has newer ownership than the controllers', "
                    "and replaces it, with its servers, drains and settings."
                )
            new = histories.join(current, theirs, self._new_origin())
            self._swap(_Write(self._record(new), new, [sentence], afresh=newer), now)
            return
        if (dispute := self.witnesses.dispute()) != self.dispute:
            self.dispute = dispute
            self._say(f"No keys will move: {dispute}." if dispute else "Keys may move again.")
        for node, claim in self.witnesses.having("withheld").items():
            # Under one origin our versions would pass the node's, and its map would then seem old.
            if not claim.digest and ownership.includes(current, claim.origin, current.version):
                new = histories.branch(current, self._new_origin())
                sentence = (
                    f"The controllers have lost maps up to {claim.version}, which {node} has."
                )
                self._swap(_Write(self._record(new), new, [sentence]), now)
                return

    def _following(self, current: FabricMap, new: FabricMap, version: int, now: float) -> FabricMap:
        """`new` as it is to be stored. Every change that this cluster decides passes here."""
        shims = Shims(current.fabric, self.heard, now)
        silent = {name for name in new.intended.servers if not shims.is_heard(name)}
        return ownership.stamp(current, replace(new, version=version), silent)

    def _run_pass(self, current: FabricMap, now: float) -> None:
        self._pass_due = now + TICK_S / 2
        assessed, findings = self.detector.assess(current, now)
        new, decisions = self._remapper.step(assessed, now)
        if now >= self._spread_due:
            self._spread_due = now + _SPREAD_PERIOD_S
            since = now - new.fabric.tuning.dead_after_s
            traffic = {
                name: heard.report.traffic
                for name, heard in self.heard.items()
                if heard.at >= since and heard.report and heard.report.traffic
            }
            new, spread = self._spreader.step(new, traffic, now)
            decisions += spread
        sentences, version = findings + decisions, current.version
        if overtaking := self._is_rival(*self._rival):
            version = self._rival[0]
            sentences.append(f"The version overtakes {version}, which a node has from before.")
        if not self.dispute:
            new, moved = self.mover.step(new, version + 1, self.heard, now)
            sentences += moved
        elif new.vacated:
            # In the other history those tokens may have come back, and their keys must survive.
            new = replace(new, vacated=())
        if new is current and not overtaking:
            for sentence in sentences:
                self._say(sentence)
            return
        new = self._following(current, new, version + 1, now)
        self._swap(_Write(self._record(new), new, sentences), now)

    def _serve(self, ticket: Ticket, current: FabricMap, now: float) -> None:
        command, new = ticket.command, current
        if isinstance(command, Restore):
            self._restore(ticket, command, current, now)
            return
        voting = set(filter(self.is_voting, self.election.backers(now)))
        electorate = Electorate(self.fabric, self.store.voters, self.election.backers(now), voting)
        try:
            if isinstance(command, Replace):
                voters, sentences = electorate.admit(command.replica, self._incarnations)
            else:
                shims = Shims(current.fabric, self.heard, now, self.mover.listening_since)
                new, sentences = plan(current, command, shims)
                if self.dispute and _placement(new) != _placement(current):
                    raise Refused(f"nothing was changed.\nNo keys can move: {self.dispute}.")
                voters = electorate.under(new.fabric)
        except Error as error:
            ticket.result = error
            return
        moved = partitions_moved(current, new), tokens_moving(new)
        if isinstance(command, Apply) and command.dry_run:
            ticket.result = Outcome(current.version, tuple(sentences), *moved)
            return
        # A command that changes nothing is written too: that proves the map to be the newest.
        if new is not current:
            new = self._following(current, new, current.version + 1, now)
        outcome = Outcome(new.version, tuple(sentences), *moved)
        self._swap(_Write(self._record(new), new, sentences, voters, ticket, outcome), now)

    def _restore(self, ticket: Ticket, command: Restore, current: FabricMap, now: float) -> None:
        shims = Shims(current.fabric, self.heard, now, self.mover.listening_since)
        try:
            # A newer map that came afterwards would replace the restored settings.
            if now - shims.listening_since < shims.fresh_s:
                raise Unavailable("the leader is too new to know which maps the nodes have")
            backup = decode_map(command.map)
            joined, sentences = restoring.restore_ownership(current, backup, self._new_origin())
            new, changes, kept = restoring.restore_settings(joined, backup, shims)
        except Error as error:
            ticket.result = error
            return
        if new is not current:
            new = self._following(joined, new, max(joined.version, current.version + 1), now)
        sentences += changes
        version = current.version if command.dry_run else new.version
        moved = partitions_moved(current, new), tokens_moving(new)
        outcome = Outcome(version, tuple(sentences), *moved, kept=tuple(kept))
        if command.dry_run:
            ticket.result = outcome
            return
        afresh = histories.is_newer(backup, current)
        self._swap(_Write(self._record(new), new, sentences, None, ticket, outcome, afresh), now)


def _placement(found: FabricMap) -> tuple[object, ...]:
    """All in a map that says where keys are, or are to go."""
    return found.ranges, found.moves, found.planned, set(found.fabric.servers)
