"""The fixed tables that the software switch offers, under Tofino 1's names, ids and types."""

from typing import Any

from distcache_core.bfrt.schema import PORT_NOTICES
from distcache_softswitch.device import MIRROR_SESSIONS

PORT = "$PORT"
MIRROR = "$mirror.cfg"
DEVICE = "tf1.dev.device_configuration"

_SPEEDS = ["NONE", "1G", "10G", "25G", "40G", "50G", "100G"]
_FECS = ["NONE", "FIRECODE", "REED_SOLOMON", "FC", "RS"]
_NEGOTIATIONS = ["DEFAULT", "FORCE_ENABLE", "FORCE_DISABLE"]


def _field(number: int, name: str, kind: str | list[str], repeated: bool) -> dict[str, Any]:
    described = {"type": kind} if isinstance(kind, str) else {"type": "string", "choices": kind}
    return {"id": number, "name": name, "repeated": repeated, "annotations": [], "type": described}


def _key(name: str, kind: str) -> dict[str, Any]:
    return _field(1, name, kind, False) | {"mandatory": True, "match_type": "Exact"}


def _data(
    number: int, name: str, kind: str | list[str], read_only: bool = False, repeated: bool = False
) -> dict[str, Any]:
    singleton = _field(number, name, kind, repeated)
    return {"mandatory": False, "read_only": read_only, "singleton": singleton}


def _table(name: str, number: int, kind: str, size: int, **rest: Any) -> dict[str, Any]:
    head = {"name": name, "id": number, "table_type": kind, "size": size}
    return head | {"supported_operations": [], "attributes": []} | rest


DOCUMENT = {
    "schema_version": "1.0.0",
    "tables": [
        _table(
            PORT,
            0xFF010001,
            "PortConfigure",
            256,
            attributes=[PORT_NOTICES],
            key=[_key("$DEV_PORT", "uint32")],
            data=[
                _data(1, "$SPEED", [f"BF_SPEED_{speed}" for speed in _SPEEDS]),
                _data(2, "$FEC", [f"BF_FEC_TYP_{fec}" for fec in _FECS]),
                _data(3, "$N_LANES", "uint32"),
                _data(4, "$PORT_ENABLE", "bool"),
                _data(5, "$AUTO_NEGOTIATION", [f"PM_AN_{mode}" for mode in _NEGOTIATIONS]),
                _data(6, "$LOOPBACK_MODE", ["BF_LPBK_NONE"]),
                _data(25, "$PORT_UP", "bool", read_only=True),
            ],
        ),
        _table(
            MIRROR,
            0xFF040001,
            "MirrorCfg",
            MIRROR_SESSIONS,
            key=[_key("$sid", "uint16")],
            action_specs=[{"id": 2, "name": "$normal", "data": []}],
            data=[
                _data(5, "$session_enable", "bool"),
                _data(6, "$direction", ["INGRESS", "EGRESS", "BOTH"]),
                _data(7, "$ucast_egress_port", "uint32"),
                _data(8, "$ucast_egress_port_valid", "bool"),
                _data(23, "$max_pkt_len", "uint16"),
            ],
        ),
        _table(
            DEVICE,
            0xFF060001,
            "DevConfigure",
            1,
            key=[],
            data=[
                _data(2, "num_pipes", "uint32", read_only=True),
                _data(10, "recirc_port_list", "uint32", read_only=True, repeated=True),
            ],
        ),
    ],
}
