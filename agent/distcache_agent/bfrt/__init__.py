"""The agent's BF Runtime client, the same for a Tofino and for the software switch.

    with Session("spine", "127.0.0.1:50052") as switch:
        switch.chip.add_ports({0: PortSettings(), 128: PortSettings(speed="BF_SPEED_25G")})
        switch.chip.set_mirror_sessions({1: MirrorSession(port=68)})

        routes = switch.table("routing.routes")
        routes.upsert([Entry((Lpm(0x0A000000, 8),), "forward", {"port": 128})])
        switch.table("hot_threshold").set_default("set_limit", {"limit": 64})
        reads = switch.table("lookup.keys").counters()       # {(key_id,): Count(packets, bytes)}

        with switch.together():                              # one call for both
            switch.register("coherence.leases").write({7: 0}, pipe=1)
            switch.register("sketch0.counts").clear()
        for pipe, fields in switch.digests(wait_s=0.01):
            print(pipe, fields["key_id"])

A table, register, action or field goes by its full name or by any unambiguous dotted suffix.
Every batch may be empty, which does nothing, or of any length. One whose keys are exact, and
whose entries have the same action, costs far less for each item than another.

Three things can go wrong:

- `SessionLostError`: the driver or the stream is gone, or a deadline passed. The last write may
  or may not have been applied. The session is finished: open a new one and read the state back.
- `BatchError`: the driver refused some items, named by position. The rest were applied.
- `SchemaError`: a name or a value does not fit the program. Nothing was sent.
"""

from distcache_agent.bfrt.arrays import Counter, Register
from distcache_agent.bfrt.chip import Chip, DeviceConfig, MirrorSession, PortSettings
from distcache_agent.bfrt.codec import Count, Key, Lpm, Ternary
from distcache_agent.bfrt.digests import Digest
from distcache_agent.bfrt.link import BatchError, SessionLostError
from distcache_agent.bfrt.session import Session, SessionOptions
from distcache_agent.bfrt.table import Entry, Table
from distcache_core.bfrt.channel import Code, Failure
from distcache_core.bfrt.schema import SchemaError

__all__ = [
    "BatchError",
    "Chip",
    "Code",
    "Count",
    "Counter",
    "DeviceConfig",
    "Digest",
    "Entry",
    "Failure",
    "Key",
    "Lpm",
    "MirrorSession",
    "PortSettings",
    "Register",
    "SchemaError",
    "Session",
    "SessionLostError",
    "SessionOptions",
    "Table",
    "Ternary",
]
