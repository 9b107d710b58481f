"""The fixed tables, which every program has: ports, mirror sessions and the device itself."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from distcache_agent.bfrt.codec import Codec, unpack
from distcache_agent.bfrt.link import BatchError, Link
from distcache_core.bfrt.channel import Code
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import PORT_NOTICES, Schema, SchemaError, resolve

# The driver takes two spellings of each, and reads back one.
_FEC_ALIASES = {
    "BF_FEC_TYP_FC": "BF_FEC_TYP_FIRECODE",
    "BF_FEC_TYP_RS": "BF_FEC_TYP_REED_SOLOMON",
}


@dataclass(frozen=True)
class DeviceConfig:
    family: str
    """`tf1` or `tf2`."""
    pipes: int
    recirculation_ports: tuple[int, ...]
    """Device ports, ascending. They need no `add_ports`."""


@dataclass(frozen=True)
class PortSettings:
    speed: str = "BF_SPEED_100G"
    fec: str = "BF_FEC_TYP_NONE"
    auto_negotiation: str = "PM_AN_DEFAULT"
    enabled: bool = True


@dataclass(frozen=True)
class MirrorSession:
    port: int
    """The device port that copies go to."""
    direction: Literal["INGRESS", "EGRESS", "BOTH"] = "BOTH"
    max_packet_bytes: int = 16384
    """Longer copies are cut."""


class Chip:
    """A BatchError from here names the first port or session that was refused, in its message."""

    def __init__(self, link: Link, schema: Schema) -> None:
        self._link = link
        self._update = link.pb.Update
        self._ports = Codec(resolve("$PORT", schema.tables, "table"))
        self._mirror = Codec(resolve("$mirror.cfg", schema.tables, "table"))
        self._device = Codec(resolve("dev.device_configuration", schema.tables, "table"))

    def config(self) -> DeviceConfig:
        """Asks the driver each time, so it also serves as a cheap sign of life."""
        found = self._read(self._device, ("num_pipes", "recirc_port_list"), default=True)
        if () not in found:
            raise SchemaError(f"the driver has no entry in {self._device.info.name}")
        pipes, recirculation = found[()]
        family = self._device.info.name.partition(".")[0]
        return DeviceConfig(family, pipes, tuple(sorted(recirculation or ())))

    def add_ports(self, ports: Mapping[int, PortSettings]) -> None:
        """Brings device ports to these settings. One that has them already keeps its link."""
        names = ("$SPEED", "$FEC", "$AUTO_NEGOTIATION", "$PORT_ENABLE")
        present = self._read(self._ports, names)
        stale, fresh, changed = [], {}, {}
        for port, want in ports.items():
            values = (want.speed, want.fec, want.auto_negotiation, want.enabled)
            data = dict(zip(names, values, strict=True))
            # A port is never deleted for the sake of settings that cannot be sent.
            self._ports.put_data(self._link.pb.TableEntry(), None, data)
            have = present.get((port,))
            if have is None:
                fresh[port] = data
            elif have[0] != want.speed or _fec(have[1]) != _fec(want.fec):
                stale.append(port)
                fresh[port] = data
            elif have[2:] != values[2:]:
                # A MODIFY that names the speed flaps the link.
                changed[port] = {name: data[name] for name in names[2:]}
        self.delete_ports(stale)
        self._write(self._ports, self._update.MODIFY, None, changed)
        self._write(self._ports, self._update.INSERT, None, fresh)

    def delete_ports(self, ports: Iterable[int]) -> None:
        """One that was never added is no error."""
        self._delete(self._ports, ports, "$PORT_ENABLE")

    def ports_up(self) -> dict[int, bool]:
        """Whether each port that has been added has a link."""
        return {key[0]: up for key, (up,) in self._read(self._ports, ("$PORT_UP",)).items()}

    def watch_ports(self) -> bool:
        """Asks the driver to tell of links that come and go. Returns whether it will."""

        def fill(entity: Message, _: None) -> None:
            entity.table_attribute.table_id = self._ports.info.id
            entity.table_attribute.port_status_notify.enable = True

        if PORT_NOTICES not in self._ports.info.attributes:
            return False
        try:
            self._link.write(self._ports.info.name, [None], fill, self._update.INSERT)
        except BatchError:
            return False
        return True

    def port_notices(self) -> int:
        """How often the driver has told of a link since `watch_ports`. It costs no call."""
        return self._link.port_notices()

    def set_mirror_sessions(self, sessions: Mapping[int, MirrorSession]) -> None:
        """Creates or replaces sessions. Ids run from 1 to 1023, or to 255 on Tofino 2."""
        rows = {
            number: {
                "$session_enable": True,
                "$direction": session.direction,
                "$ucast_egress_port": session.port,
                "$ucast_egress_port_valid": True,
                "$max_pkt_len": session.max_packet_bytes,
            }
            for number, session in sessions.items()
        }
        try:
            self._write(self._mirror, self._update.INSERT, "$normal", rows)
        except BatchError as error:
            # This table has no upsert, and calls a duplicate INVALID_ARGUMENT.
            numbers = list(rows)
            again = {numbers[position]: rows[numbers[position]] for position in error.failures}
            self._write(self._mirror, self._update.MODIFY, "$normal", again)

    def delete_mirror_sessions(self, sessions: Iterable[int]) -> None:
        """One that does not exist is no error."""
        self._delete(self._mirror, sessions, "$session_enable")

    def _write(
        self, codec: Codec, kind: int, action: str | None, rows: Mapping[int, Mapping[str, Any]]
    ) -> None:
        def fill(entity: Message, number: int) -> None:
            codec.put_key(entity.table_entry, (number,))
            codec.put_data(entity.table_entry, action, rows[number])

        try:
            self._link.write(codec.info.name, rows, fill, kind)
        except BatchError as error:
            first = list(rows)[next(iter(error.failures))]
            raise BatchError(f"{codec.info.name} {first}", error.failures) from None

    def _delete(self, codec: Codec, numbers: Iterable[int], cheap_field: str) -> None:
        def fill(entity: Message, number: int) -> None:
            codec.put_key(entity.table_entry, (number,))

        # The driver's code for deleting what is absent differs by table, so look first.
        if numbers := list(numbers):
            present = self._read(codec, (cheap_field,))
            doomed = [number for number in numbers if (number,) in present]
            self._link.write(
                codec.info.name, doomed, fill, self._update.DELETE, tolerate={Code.NOT_FOUND}
            )

    def _read(
        self, codec: Codec, names: tuple[str, ...], default: bool = False
    ) -> dict[tuple[Any, ...], tuple[Any, ...]]:
        """The named fields of every entry, by key."""
        info = codec.info
        ids = [resolve(name, info.data, f"field of {info.name}").id for name in names]

        def fill(entity: Message) -> None:
            entity.table_entry.table_id = info.id
            entity.table_entry.is_default_entry = default
            for field_id in ids:
                entity.table_entry.data.fields.add(field_id=field_id)

        rows = {}
        for entry in self._link.read(info.name, fill):
            if entry.is_default_entry == default:
                values = {field.field_id: unpack(field) for field in entry.data.fields}
                rows[codec.key_of(entry)] = tuple(values.get(field_id) for field_id in ids)
        return rows


def _fec(name: str) -> str:
    return _FEC_ALIASES.get(name, name)
