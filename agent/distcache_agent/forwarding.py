"""Keeps a switch's ports, mirror sessions and forwarding tables as the map wants them."""

from __future__ import annotations

from collections.abc import Mapping

from distcache_agent import entries
from distcache_agent.bfrt import Count, Entry, MirrorSession, PortSettings, Session
from distcache_agent.entries import PATHS, Rows
from distcache_agent.paths import PathGroups
from distcache_agent.wiring import Wiring
from distcache_core.errors import ConfigError
from distcache_core.fabric import Switch, pipe_of

_FEC = {"none": "BF_FEC_TYP_NONE", "fc": "BF_FEC_TYP_FC", "rs": "BF_FEC_TYP_RS"}


class Forwarding:
    """Starts from what it finds in the switch and writes only differences, so that a restart of
    the agent disturbs no traffic."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.device = session.chip.config()
        self.is_still = False
        """Whether no port sent anything between the last two calls of `rebalance`."""
        self._rows: dict[str, Rows] = {}
        self._groups = PathGroups(
            {(key[0], key[1]): data["port"] for key, (_, data) in self._present(PATHS).items()}
        )
        self._ports: dict[int, PortSettings] | None = None
        self._bytes_per_s: dict[int, float] = {}
        self._mirrors: dict[int, int] = {}
        self._aims = False
        self._sent: tuple[float, dict[int, int], Count] | None = None

    def set_ports(self, name: str, switch: Switch) -> None:
        ports = {
            port.dev_port: PortSettings(f"BF_SPEED_{port.speed}", _FEC[port.fec])
            for port in switch.ports.values()
        }
        if ports == self._ports:
            return
        if beyond := [port for port in ports if pipe_of(port) >= self.device.pipes]:
            raise ConfigError(
                f"{name} has {self.device.pipes} pipes, and port {beyond[0]} is in none of them. "
                "Correct its dev_port in the fabric file."
            )
        self._session.chip.add_ports(ports)
        self._session.chip.delete_ports((self._ports or {}).keys() - ports.keys())
        self._aims = switch.role == "client_leaf"
        self._ports = ports
        self._bytes_per_s = {
            port.dev_port: float(port.speed.partition("G")[0]) * 1e9 / 8
            for port in switch.ports.values()
        }

    def ports_down(self) -> frozenset[int]:
        up = self._session.chip.ports_up()
        return frozenset(port for port in self._ports or () if not up.get(port))

    def program(self, wiring: Wiring) -> None:
        mirrors = entries.mirror_sessions(wiring)
        if mirrors != self._mirrors:
            self._session.chip.set_mirror_sessions(
                {number: MirrorSession(port, "EGRESS") for number, port in mirrors.items()}
            )
            self._mirrors = mirrors
        self._write(
            entries.forwarding_tables(wiring, self._groups, self.device.recirculation_ports)
        )

    @property
    def has_choices(self) -> bool:
        """Whether any destination has several paths, and so `rebalance` asks the driver."""
        return bool(self._groups.numbers)

    def rebalance(self, now: float) -> int:
        """Shifts traffic toward the paths that carried least since the last call."""
        if not self.has_choices:
            return 0
        counts = self._session.table("next_hop.neighbours").counters()
        sent = {key[0]: count.bytes for key, count in counts.items()}
        self.is_still = self._sent is not None and sent == self._sent[1]
        if self._sent and self.is_still:
            self._sent = now, sent, self._sent[2]
            return 0
        aimed = (
            self._session.counter("two_choices.aimed").read([0])[0] if self._aims else Count(0, 0)
        )
        earlier, self._sent = self._sent, (now, sent, aimed)
        if earlier is None or now <= earlier[0]:
            return 0
        utilisation = {
            port: max(sent[port] - count, 0) / (now - earlier[0]) / self._bytes_per_s[port]
            for port, count in earlier[1].items()
            if port in sent and port in self._bytes_per_s
        }
        uplinks = {port for ports in self._groups.numbers for port in ports}
        all_bytes = sum(sent.get(port, 0) - earlier[1].get(port, 0) for port in uplinks)
        aimed_share = (aimed.bytes - earlier[2].bytes) / max(all_bytes, 1)
        if moved := self._groups.rebalance(
            utilisation, aimed_share, aimed.packets - earlier[2].packets
        ):
            self._write({PATHS: entries.path_rows(self._groups)})
        return moved

    def _present(self, table: str) -> Rows:
        if table not in self._rows:
            found = self._session.table(table).entries()
            self._rows[table] = {entry.key: (entry.action, entry.data) for entry in found}
        return self._rows[table]

    def _write(self, tables: Mapping[str, Rows]) -> None:
        """Adds before it removes, so that no packet meets a row that refers to nothing."""
        for table, rows in tables.items():
            present = self._present(table)
            self._session.table(table).upsert(
                [Entry(key, *row) for key, row in rows.items() if present.get(key) != row]
            )
        for table, rows in reversed(list(tables.items())):
            self._session.table(table).delete([k for k in self._rows[table] if k not in rows])
            self._rows[table] = rows
