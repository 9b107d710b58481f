import codecs
import json
import re
from dataclasses import fields, replace

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_core import fabric as model
from distcache_core.errors import ConfigError
from distcache_core.fabric_file import (
    FabricFileError,
    dump_fabric,
    limits,
    load_fabric,
    parse_fabric,
    schema,
)
from distcache_core.fabric_file.template import new_fabric_text
from distcache_core.programs import source_dir
from distcache_lab.network.topology import lab_fabric
from support.fabric_text import EXAMPLE, EXAMPLE_FILE, edited, line_of, mistakes_in

FABRIC = parse_fabric(EXAMPLE)
RECORDS = [shape for shape in vars(schema).values() if isinstance(shape, schema.Record)]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encoding_mark_and_line_ends_change_neither_result_nor_lines(encoding, mark, line_end):
    def saved(text):
        return (mark + text.replace("\n", line_end)).encode(encoding)

    assert parse_fabric(saved(EXAMPLE)) == FABRIC
    (mistake,) = mistakes_in(saved(edited("lease_s:", "lease:")))
    assert mistake.line == line_of("lease_s:", EXAMPLE)


def test_a_legacy_code_page_is_harmless_in_comments_and_named_in_values():
    assert parse_fabric(("# Zürich\n" + EXAMPLE).encode("cp1252")) == FABRIC
    text = edited("# password_file: /etc", "password_file: /zürich")
    (mistake,) = mistakes_in(text.encode("cp1252"))
    assert mistake.suggestion == "Save the file as UTF-8."


@pytest.mark.parametrize("name", ["no", "on", "010", "1e3", "1_000", "2024-01-02", "0x10"])
def test_a_name_that_yaml_would_convert_stays_as_written(name):
    fabric = parse_fabric(EXAMPLE.replace("rack0", name))
    assert list(fabric.racks) == [name, "rack1"]
    assert parse_fabric(dump_fabric(fabric)) == fabric


@pytest.mark.parametrize("text", ["10:20:30:40:50:59", "102030405059", "1020.3040.5059"])
def test_an_all_digit_mac_address_is_not_a_number(text):
    fabric = parse_fabric(edited('"02:00:0a:01:00:0b"', text))
    assert fabric.servers["server1"].mac == "10:20:30:40:50:59"


def test_an_all_digit_seed_keeps_its_zeros():
    seed = "0" * 31 + "7"
    assert parse_fabric(edited(f'"{FABRIC.key_seed}"', seed)).key_seed == seed


def test_no_is_false_where_a_truth_is_wanted():
    assert parse_fabric(EXAMPLE + "tls: no\n").tls is False


def test_a_port_may_be_its_number_alone():
    fabric = parse_fabric(edited("{dev_port: 128, speed: 25G}", "132"))
    assert fabric.switches["leaf0"].ports["1/0"] == model.Port(132)


def test_merged_keys_give_way_to_written_ones():
    text = "x-big: &big {weight: 2, rack: nowhere}\n" + edited(
        "  server1:\n", "  server1:\n    <<: *big\n"
    )
    assert parse_fabric(text).servers["server1"] == replace(FABRIC.servers["server1"], weight=2)


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(99)
)
REFUSED = {
    "empty": (b"", "empty"),
    "only a mark": (codecs.BOM_UTF16_LE, "empty"),
    "only comments": ("# nothing\n", "empty"),
    "a list": ("- a\n", "holds a list"),
    "binary": (bytes(range(256)), "control character"),
    "two documents": (f"{EXAMPLE}---\n{EXAMPLE}", "second YAML document"),
    "oversized": (EXAMPLE + "#" * (4 << 20), "larger than 4 MiB"),
    "nested brackets": ("[" * 4_000_000, "nest"),
    "nested blocks": ("- " * 2_000_000, "nested"),
    "alias bomb": (ALIAS_BOMB, "aliases"),
    "alias of itself": ("a: &a [*a]", "no anchor that ends above"),
    "endless list": ("[" + "1," * 2_000_000, "more than 400000 values"),
    "endless number": ("format: " + "9" * 100_000, "longer than"),
    "open bracket": (edited("spine0:1/0]", "spine0:1/0"), "not valid YAML"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_no_fabric_file_is_refused_with_its_cause(case):
    data, cause = REFUSED[case]
    (mistake,) = mistakes_in(data)
    assert cause in mistake.message


def test_an_endless_file_is_not_read_to_its_end():
    with pytest.raises(FabricFileError, match="larger than"):
        load_fabric("/dev/zero")


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    for path, cause in ((tmp_path / "none", "No such file"), (tmp_path, "Is a directory")):
        with pytest.raises(ConfigError, match=f"{path}: .*{cause}"):
            load_fabric(path)


def test_the_reader_works_without_libyaml(monkeypatch):
    monkeypatch.delattr(yaml, "CBaseLoader", raising=False)
    assert parse_fabric(EXAMPLE) == FABRIC
    assert "nested" in mistakes_in("[" * 100_000)[0].message


def read_or_refuse(data):
    try:
        fabric = parse_fabric(data)
    except FabricFileError as error:
        assert all(m.line >= 1 and m.suggestion for m in error.mistakes)
        assert all(line.isprintable() for line in str(error).split("\n"))
    else:
        assert parse_fabric(dump_fabric(fabric)) == fabric


PIECES = st.one_of(
    st.text(max_size=8),
    st.sampled_from(
        [
            *"[]{}:,-?&*!|>'\"%@`#~\t\n ",
            *("", "null", "no", "010", "1e999", "-1", "[]", "{}", "[[]]", "{a: b}", "&a x", "*a"),
            *("<<: 1", "!!binary x", "!<%ff> x", '"\\ud800"', '"\\U99999999"', '"\\0"', '"\\e"'),
            *("leaf0", "spine0", "rack0", "1/0", "spine", "---", "%YAML 9.9", "::1", "٣", "²"),
        ]
    ),
)
TOKENS = re.findall(r"[\w./]+|.|\n", re.sub(r" *#.*", "", EXAMPLE))
WORDS = [index for index, token in enumerate(TOKENS) if token[0].isalnum()]
PLACES = st.sampled_from(WORDS) | st.integers(0, len(TOKENS) - 1)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(st.dictionaries(PLACES, PIECES, min_size=1, max_size=3))
def test_any_edit_is_read_or_refused_with_our_error(edits):
    read_or_refuse("".join(edits.get(index, token) for index, token in enumerate(TOKENS)))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.binary(max_size=40) | st.lists(PIECES, max_size=12).map("".join))
def test_any_bytes_are_refused_with_our_error(data):
    read_or_refuse(data)


@pytest.mark.parametrize("junk", [None, "x", [], {}, [[]], {"x": {}}], ids=repr)
def test_junk_in_place_of_any_part_is_read_or_refused_with_our_error(junk):
    document = yaml.safe_load(dump_fabric(lab_fabric(1, 1, 1, controllers=1)))

    def spoil(part):
        for key in part if isinstance(part, dict) else range(len(part)):
            sound, part[key] = part[key], junk
            read_or_refuse(repr(document).replace("None", "null"))
            part[key] = sound
            if isinstance(sound, dict | list):
                spoil(sound)

    spoil(document)


def test_a_fabric_with_every_option_survives_writing_and_reading():
    fabric = lab_fabric(tuning=model.Tuning(lease_s=0.5, grace_s=1e-5))
    store = model.Store("redis", "::1", 1, "/s", "no", "/p w", True, "/ca", "/crt", "/key")
    fabric.servers["server0"] = replace(fabric.servers["server0"], store=store, weight=0.25)
    fabric.clients["client0"] = replace(fabric.clients["client0"], host=None, routes=("0.0.0.0/0",))
    fabric = replace(fabric, name="null", tls=False, etcd=model.Etcd(("https://[::1]:2379",)))
    assert parse_fabric(dump_fabric(fabric)) == fabric


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.kind.__name__)
def test_every_field_has_a_key_and_a_place_in_the_reference(record):
    assert set(record.keys) == {field.name for field in fields(record.kind)}
    reference = (EXAMPLE_FILE.parents[1] / "docs" / "fabric-file.md").read_text()
    assert [key for key in record.keys if f"`{key}`" not in reference] == []


def test_the_reference_gives_the_true_defaults_of_the_tuning():
    reference = (EXAMPLE_FILE.parents[1] / "docs" / "fabric-file.md").read_text()
    for field in fields(model.Tuning):
        stated = re.search(rf"\| `{field.name}` \| (\S+)", reference)[1]
        assert json.loads(stated) == field.default


def test_the_limits_are_those_of_the_programs():
    source = (source_dir() / "sizes.p4").read_text()
    sizes = {name: int(size) for name, size in re.findall(r"#define (\w+) (\d+)", source)}
    for name in ("SLOTS_PER_PIPE", "PIPES", "ROUTES", "OWNER_PREFIXES"):
        assert getattr(limits, name) == sizes[name]
    assert sizes["CACHE_ENTRIES"] == model.MAX_CACHE_ENTRIES
    assert sizes["SWITCHES_PER_LAYER"] - 1 == model.MAX_SWITCHES_PER_LAYER
    assert sizes["PORTS"] == limits.PIPES * model.PORTS_PER_PIPE
    ticks = re.search(r"MAX_LEASE_TICKS = (\d+)", (source_dir() / "constants.p4").read_text())
    assert int(ticks[1]) * 65536e-9 > model.MAX_LEASE_S


def test_the_example_is_what_init_writes_and_shows_the_true_defaults():
    assert replace(parse_fabric(new_fabric_text()), key_seed=FABRIC.key_seed) == FABRIC
    assert FABRIC.tuning == model.Tuning()
    assert FABRIC.servers["server0"].store == model.Store()
