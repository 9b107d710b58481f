from dataclasses import replace
from ipaddress import IPv4Network

import pytest

from distcache_core.fabric import MAX_LEASE_S, Port, Tuning
from distcache_core.fabric_file import FabricFileError, dump_fabric, parse_fabric
from distcache_core.fabric_file.mistakes import MAX_MISTAKES
from distcache_lab.network.topology import lab_fabric
from support.fabric_text import EXAMPLE, edited, line_of, mistakes_in

MAC = '"02:00:0a:01:00:0b"'
LINK = "[leaf1:32/0, spine1:2/0]"
# The edit, and what the one mistake says. It is on the last line of the new text.
CASES = {
    "misspelt key": ("address: 10.0.0.2", "adress: 10.0.0.2", 'Did you mean "address"?'),
    "misspelt section": ("\nservers:", "\nserver:", 'Did you mean "servers"?'),
    "misspelt setting": ("lease_s: 2.0", "lease: 2.0", 'Did you mean "lease_s"?'),
    "repeated key": ("name: example", "name: example\nname: other", "already given on line 4"),
    "no value": ("name: example", "name:", "has no value"),
    "missing key": ("controller1: {host: controller1.example.net}", "c1: {}", 'has no "host"'),
    "no space": ("{leaf: leaf1}", "{leaf:leaf1}", 'space after the ":"'),
    "list for a value": ("name: example", "name: [a]", "Write a single value"),
    "template": ("name: example", "name: example\n{{ a }}: 1", "no template"),
    "foreign tag": ("name: example", "name: !!python/name:os.system a", "tag"),
    "unknown role": ("role: client_leaf", "role: client-leaf", 'Did you mean "client_leaf"?'),
    "older format": ("format: 1", "format: 0", '"format: 1"'),
    "newer format": ("format: 1", "format: 2", "Upgrade distcache"),
    "short seed": ("00112233", "0011", "32 hex digits"),
    "octal": ("hot_threshold: 3", "hot_threshold: 010", "octal"),
    "octal address": ("10.1.0.11", "10.1.0.011", "octal"),
    "base sixty": ("hot_threshold: 3", "hot_threshold: 1:30", "not a whole number"),
    "decimal comma": ("lease_s: 2.0", "lease_s: 1,5", "with a point"),
    "unit": ("lease_s: 2.0", "lease_s: 2s", "no unit"),
    "not a number": ("lease_s: 2.0", "lease_s: .nan", "not a number"),
    "long lease": ("lease_s: 2.0", f"lease_s: {MAX_LEASE_S + 0.1}", "wrap of its clock"),
    "hasty death": ("lease_s: 2.0", "dead_after_s: 0.3", "at least 0.5"),
    "large cache": ("cache_entries: 10000", "cache_entries: 65537", "key table"),
    "prefix length": ("10.1.0.11", "10.1.0.11/24", "address alone"),
    "multicast": ("10.1.0.11", "224.0.0.1", "unicast"),
    "multicast MAC": (MAC, "01:00:0a:01:00:0b", "multicast"),
    "host with port": ("server1.example.net", "server1:22", "no port"),
    "option as host": ("server1.example.net", "-oProxyCommand=x", "not a host name"),
    "host bits": ("# routes: [10.8.0.0/16]", "routes: [10.8.0.1/16]", '"10.8.0.0/16"?'),
    "path as name": ("  server3:", "  ../etc:", "cannot name a file"),
    "kept name": ("  server3:", "  operator:", "operator's certificate"),
    "name of another kind": ("  server3:", "  Spine0:", 'as does switch "spine0"'),
    "same address": ("10.1.0.11", "10.1.0.10", 'as does server "server0" on line'),
    "service address": ("10.1.0.11", "10.255.0.1", "as does service_address"),
    "same MAC": (MAC, "02-00-0A-01-00-0A", 'as does server "server0"'),
    "same cable": ("    port: 2/0", "    port: 1/0", "A port takes one cable"),
    "same dev_port": ("3/0: {dev_port: 136", "3/0: {dev_port: 128", 'as does port "1/0"'),
    "same listener": ("controller1.example.net}", "a, port: 9391}", "port 9391 on a"),
    "unknown leaf": ("{leaf: leaf1}", "{leaf: leaf1x}", 'Did you mean "leaf1"?'),
    "spine as leaf": ("    leaf: edge0", "    leaf: spine0", "which is a spine"),
    "unknown rack": ("rack: rack1", "rack: Rack1", 'Did you mean "rack1"?'),
    "unknown port": (LINK, "[leaf1:32/1, spine1:2/0]", 'Did you mean "32/0"?'),
    "unknown switch": (LINK, "[leaf1:32/0, spin1:2/0]", 'Did you mean "spine1"?'),
    "one end": (LINK, "[leaf1:32/0]", "two ends"),
    "recirculation port": ("3/0: {dev_port: 136", "3/0: {dev_port: 196", "recirculation"),
    "CPU port": ("3/0: {dev_port: 136", "3/0: {dev_port: 64", "CPU"),
    "no such port": ("3/0: {dev_port: 136", "3/0: {dev_port: 100", "does not have"),
    "no such pipe": ("3/0: {dev_port: 136", "3/0: {dev_port: 256", "in pipe 2"),
    "too fast": ("128, speed: 25G", "128, speed: 400G", "tofino1 does not have"),
    "secret": ("# password_file: /etc", "password: /etc", "password_file"),
    "relative path": ("# password_file: /etc", "password_file: etc", "absolute"),
    "tab": ("    rack: rack1", "\track: rack1", "Indent with spaces"),
    "no-break space": ("name: example", "name: example\nx:\u00a0y: z: 1", "no-break"),
    "Markdown": ("name: example", "name: example\n```", "Markdown fence"),
    "escape code": ("name: example", "name: \x1b[2J", "U+001B"),
}


@pytest.mark.parametrize("case", CASES)
def test_one_mistake_is_reported_once_with_its_line_and_a_suggestion(case):
    old, new, expected = CASES[case]
    (mistake,) = mistakes_in(edited(old, new))
    assert expected in f"{mistake.message} {mistake.suggestion}"
    assert mistake.line == line_of(old, EXAMPLE) + new.count("\n")
    assert mistake.suggestion


def test_mistakes_of_every_kind_are_reported_together_in_line_order():
    text = EXAMPLE
    names = ["misspelt key", "repeated key", "octal", "same address", "unknown rack"]
    for name in names:
        text = edited(*CASES[name][:2], text)
    with pytest.raises(FabricFileError) as caught:
        parse_fabric(text, "site.yml")
    lines = [int(line.split(":")[1]) for line in str(caught.value).splitlines()]
    assert len(lines) == len(names) and lines == sorted(lines)
    assert str(caught.value).startswith("site.yml:5: ")


def test_a_missing_link_names_both_switches():
    (mistake,) = mistakes_in(edited(f"  - {LINK}\n", ""))
    assert mistake.message == 'there is no link between "leaf1" and "spine1".'
    assert mistake.line == line_of("  leaf1:", EXAMPLE)


def test_a_link_between_leaves_is_refused_when_there_are_spines():
    text = edited(LINK, "[leaf1:32/0, edge0:32/0]", edited("  - [edge0:32/0, spine1:3/0]\n", ""))
    assert "a link joins a storage_leaf to a client_leaf." in [m.message for m in mistakes_in(text)]


def test_the_ends_of_a_link_must_agree_on_speed():
    (mistake,) = mistakes_in(edited("speed: 100G, fec: rs", "speed: 40G"))
    assert "same speed" in mistake.suggestion


def test_two_racks_need_a_spine():
    fabric = lab_fabric(1, 2, 1)
    leaves = {name: s for name, s in fabric.switches.items() if s.role != "spine"}
    (mistake,) = mistakes_in(dump_fabric(replace(fabric, switches=leaves, links=())))
    assert "no spine" in mistake.message


def test_cache_entries_must_fit_the_pipes():
    text = dump_fabric(lab_fabric(0, 1, 1, tuning=Tuning(cache_entries=40000)))
    assert parse_fabric(text).tuning.cache_entries == 40000
    text = edited(
        "dev_port: 136", "dev_port: 9", edited("engine: user", "engine: user\n    pipes: 1", text)
    )
    (mistake,) = mistakes_in(text)
    assert mistake.suggestion == "Use at most 32768."


def test_tofino2_keeps_other_ports_than_tofino1():
    text = edited("chip: tofino1 ", "chip: tofino2 ", edited("dev_port: 136", "dev_port: 196"))
    assert [m.message.split(", ")[0][-3:] for m in mistakes_in(text)] == ["128", "t 0"]


def test_a_software_switch_needs_its_interfaces():
    found = mistakes_in(edited("engine: tofino ", "engine: xdp "))
    assert len(found) == 3 and all('no "interface"' in m.message for m in found)


def test_more_ports_than_mirror_sessions_are_refused():
    fabric = lab_fabric(0, 1, 1, engine="tofino")
    ports = {f"p{n}": Port(n // 64 * 128 + n % 64) for n in range(256)}
    fabric.switches["edge0"] = replace(fabric.switches["edge0"], pipes=4, ports=ports)
    assert any("mirror sessions" in m.suggestion for m in mistakes_in(dump_fabric(fabric)))


def test_more_routes_than_the_table_holds_are_refused():
    fabric = lab_fabric()
    routes = tuple(map(str, IPv4Network("100.64.0.0/11").subnets(13)))
    fabric.clients["client0"] = replace(fabric.clients["client0"], routes=routes)
    (mistake,) = mistakes_in(dump_fabric(fabric))
    assert "a switch holds 8192" in mistake.message


def test_two_servers_cannot_share_a_store():
    text = edited("host: server1.example.net", "host: server0.example.net")
    assert any("store of its own" in m.suggestion for m in mistakes_in(text))


def test_the_list_of_mistakes_has_a_bound():
    found = mistakes_in(EXAMPLE + "".join(f"key{n}: 1\n" for n in range(5000)))
    assert len(found) == MAX_MISTAKES + 1 and "stopped after" in found[-1].message


def test_a_fabric_of_only_spares_is_refused():
    fabric = lab_fabric(spares=3)
    assert parse_fabric(dump_fabric(fabric)) == fabric
    fabric.servers["server0"] = replace(fabric.servers["server0"], spare=True)
    with pytest.raises(FabricFileError, match="every server is a spare"):
        parse_fabric(dump_fabric(fabric))
