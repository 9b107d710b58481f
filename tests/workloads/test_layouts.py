"""One workload in every layout and wrapping reads back equal, and a doubtful file is refused."""

import csv
import gzip
import io
import json
import lzma
import os
import struct
import tarfile
from pathlib import Path

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_cli.main import main
from distcache_lab.workloads import trace as trace_module
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.trace import Trace
from distcache_lab.workloads.traces import streams
from distcache_lab.workloads.traces.reading import TraceError

SAMPLES = Path(__file__).parents[3] / "shared" / "inputs" / "traces"
SKIPPABLE = b"\x5a\x2a\x4d\x18\x03\0\0\0abc"


@pytest.fixture(scope="module")
def trace_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "trace"

    def written(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Trace(path, **options)

    return written


def long_window(data):
    options = zstandard.ZstdCompressionParameters(window_log=28, hash_log=8, chain_log=8)
    frame = zstandard.ZstdCompressor(compression_params=options).compressobj()
    return frame.compress(data) + frame.flush()


def xz(data):
    return lzma.compress(data, preset=0)


WRAPPINGS = [
    bytes,
    lambda data: gzip.compress(data[:7]) + gzip.compress(b"") + gzip.compress(data[7:]) + bytes(99),
    lambda data: xz(data[:7]) + bytes(8) + xz(data[7:]) + bytes(4),
    lambda data: SKIPPABLE + zstandard.compress(data[:7]) + SKIPPABLE + long_window(data[7:]),
    lambda data: gzip.compress(zstandard.compress(data)),
]


def as_monitor(requests):
    def quoted(data):
        plain = lambda byte: 32 <= byte < 127 and byte not in b'"\\'  # noqa: E731
        escapes = {34: '\\"', 92: "\\\\", 10: "\\n", 9: "\\t"}
        return "".join(chr(b) if plain(b) else escapes.get(b, f"\\x{b:02x}") for b in data)

    lines = ["OK"]
    for verb, key, size, ttl_s, *_ in requests:
        name = {"get": "GET", "set": "set", "delete": "Del"}[verb]
        rest = f' "{"v" * size}" "EX" "{ttl_s}"' if verb == "set" else ""
        lines.append(f'1700000000.000001 [0 [::1]:5] "{name}" "{quoted(key)}"{rest}')
    return "\n".join(lines) + "\n"


def records(requests, order):
    for time, (verb, key, size, ttl_s, *_) in enumerate(requests):
        fields = {"ts": time, "Key": key.decode(), "OP": verb, "Value size": size, "ttl": ttl_s}
        yield {name: fields.get(name, "x y") for name in order}


def as_table(requests, order, separator):
    text = io.StringIO()
    writer = csv.DictWriter(text, order, delimiter=separator, lineterminator="\n")
    writer.writeheader()
    for record in records(requests, order):
        # Between spaces, an empty field cannot be seen.
        is_unseen = separator == " " and record["Value size"] is None
        writer.writerow(record | {"Value size": "-"} if is_unseen else record)
    return text.getvalue()


keys = st.text('ab1é,;\t "\\{}#|\n', max_size=6).map(lambda text: f"<{text}>".replace("\n", "\n."))
keys = keys.map(str.encode)
requests = (
    st.tuples(st.sampled_from(["get", "delete"]), keys)
    | st.tuples(st.just("set"), keys, st.integers(0, 200), st.integers(0, 99))
).map(lambda fields: Request(*fields))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(requests, min_size=1, max_size=8),
    st.permutations(["ts", "Key", "OP", "Value size", "ttl", "note"]),
    st.sampled_from(WRAPPINGS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_reads_and_writes_in_every_layout(trace_of, workload, order, wrap, encoding, line_end):
    texts = [as_table(workload, order, separator) for separator in ",;\t| "]
    texts.append("".join(json.dumps(record) + "\n" for record in records(workload, order)))
    for text in (*texts, as_monitor(workload)):
        assert list(trace_of(wrap(text.replace("\n", line_end).encode(encoding)))) == workload, text


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.lists(
        st.tuples(st.integers(0, 2**64 - 1), st.integers(1, 2**32 - 1)), min_size=1, max_size=9
    ),
    st.sampled_from(WRAPPINGS),
)
def test_sized_reads_in_the_published_layouts(trace_of, reads, wrap):
    def rows(template, heading=""):
        return (heading + "".join(template.format(*read) + "\n" for read in reads)).encode()

    for content in (
        b"".join(struct.pack("<IQIq", 7, key, size, -1) for key, size in reads),
        rows("7,{},9,{},1,get,0"),
        rows("{},GET,{},1,9", "key,op,size,op_count,key_size\n"),
        rows("7,{},9,GET_LEASE,1,{},1,0", "op_time,key,key_size,op,op_count,size,cache_hits,ttl\n"),
        rows("7, {}, {}, -1", "# time, object, size, next_access_vtime\n"),
    ):
        assert list(trace_of(wrap(content))) == [Request("get", b"%d" % k, s) for k, s in reads]


@pytest.mark.skipif(not SAMPLES.exists(), reason="../shared/inputs is not beside the checkout")
def test_sample_files_hold_the_same_reads():
    expected = [(each.verb, each.key) for each in Trace(SAMPLES / "keys.txt")]
    for path in SAMPLES.iterdir():
        trace = Trace(path)
        assert [(each.verb, each.key) for each in trace] == expected, path
        assert "40 requests (40 get, 0 set, 0 delete) of 12 distinct keys" in trace.summary.text()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0 a 40\n1  b\t40\n", {}),
        ("2024-01-01T00:00:00Z;a\n2024-01-01T00:00:01Z;b\n", {}),
        ("GET a\nGET b\n", {}),
        ("0\tGET a\n1\tGET b\n", {}),
        ("0,5;a\n0,7;b\n", {}),
        ("a,GET,5,1,9\nb,GET,5,1,9\n", {"form": "kvcache"}),
        ('"Key"\n"a"\nb\n', {}),
        ("Requests by key\nsep=,\ntime,key\n0,a\ntime,key\n1,b\n", {}),
        ("id,key\n1,a\n2,b\n", {}),
        ("9,x,a\n3,y,b\n", {"columns": {"key": "3"}}),
        ("when,what\n9,a\n3,b\n", {"columns": {"key": "what"}}),
        ("when,what\n9,a\n3,b\n", {"columns": {"key": "2"}}),
        ('{"what": "a"}\n{"x": [], "what": "b"}\n', {"columns": {"key": "what"}}),
        ('1.0 [1 x] "GET" "a"\n1.0 [0 x] "GET" "c"\n1.0 [1 x] "GET" "b"\n', {"database": 1}),
        ('Warning: a\nOK\n1.0 [0 x] "PING"\n1.0 [0 x] "MGET" "a" "b"\n1.0 [0 x] "GET" "c', {}),
    ],
    ids=range(15),
)
def test_layout_is_evident_or_settled_by_an_option(trace_of, content, options):
    assert [each[:2] for each in trace_of(content, **options)] == [("get", b"a"), ("get", b"b")]


@pytest.mark.parametrize(
    "listed",
    [
        ["red shoes", "cheap flights to paris", "red shoes", "iphone 15 case", "socks"],
        ["tags:a,b", "tags:a,b,c", "tags:c", "tags:a,d,e,f"],
        ["item|abc", "user|def", "user|ghi", "item|x", "user|def"],
        ["a", "b", "user id"],
        ["p:1", "user name", "p:2", "foo bar", "p:1", "p:3"],
    ],
    ids=range(5),
)
def test_keys_with_separators_or_words_of_headings_are_keys(trace_of, listed):
    assert [each.key.decode() for each in trace_of("\n".join(listed))] == listed


def test_row_of_metas_trace_counts_as_many_times_as_it_says(trace_of):
    trace = trace_of("key,op,size,op_count,key_size\na,GET,5,3,9\nb,SET_LEASE,6,1,9\nc,GET,1,0,9\n")
    assert list(trace) == [Request("get", b"a", 5)] * 3 + [Request("set", b"b", 6)]


def test_operation_is_known_by_its_values_where_its_name_is_vague(trace_of):
    for content in ("type,key\nset,a\n", '{"type": "set", "key": "a"}', "SET a\n"):
        assert list(trace_of(content)) == [Request("set", b"a")]


def test_monitor_line_may_have_a_large_value(trace_of):
    workload = [Request("set", b"a", 300_000, 1), Request("get", b"a")]
    assert list(trace_of(as_monitor(workload))) == workload


def tar_of_nothing():
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("trace"))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0 17 40\n1 18 40\n", "--columns key=2"),
        ("a,40\nb,40\n", "--format keys"),
        ("item red\nitem blue\n", "--format keys"),
        ("a,x\nurl,y\nb,z\n", "--format keys"),
        ("0,0,a,6,40,3,get,0\n1,0,b,6,40,3,get,0\n", "--columns"),
        ("when,what\n0,a\n1,b\n", "--columns"),
        ("key,cache_key\na,b\n", "could be the key"),
        ("key,size\na,1,024\n", ":2: the line has 3 columns"),
        ('time,key\n0,a\n1,"b', ":3: the quotes are wrong"),
        ('{"key": "a"}\n{"key": "b', ":2: the line is not one whole JSON object"),
        ('{"key": null}\n', "neither a string"),
        ('[{"key": "a"}]', "splits an array"),
        ("2024-03-01 sales\n2024-03-02 sales\n", "--format keys"),
        ("2024-03-01 00:00:00 17\n2024-03-01 00:00:01 17\n", "--columns"),
        ("2024-03-01 00:00:00,123 a\n2024-03-01 00:00:00,456 a\n", "--columns"),
        ("0,GET a\n1,SET a\n", "--columns"),
        ("a|1700000001\nb|1700000002\na|1700000003\n", "--columns"),
        ("[7] red shoes\n[8] socks\n[9] a blue hat\n", "--columns"),
        ('["user",1]\n["user",2]\n', "--format keys"),
        ('{"id": 1, "key": "a"}\n{"id": 2}\n', ":2: the key is not in 'key'"),
        ("OK\n", "holds no requests"),
        ("NOAUTH Authentication required.\n", "refused MONITOR"),
        ('1.0 [0 x] "AUTH" "secret\n1.0 [0 x] "GET" "a"\n', ":1: this is not a whole line"),
        (struct.pack("<IQIq", 1, 2, 3, -1) + b"half", "cut short"),
        (xz(b"a\n") + b"rubbish after it", "damaged"),
        (tar_of_nothing(), "tar archive"),
        (zstandard.compress(b"\n" * 10**6), "no request in it"),
        (b'1.0 [0 x] "PING"\n' * 2000, "no request in it"),
        (gzip.compress(b"") * 10_500, "nothing in it"),
        (zstandard.compress(b"a\n" * 10**4), "--limit"),
        (f"key,op_count\na,{10**11}\n", "--limit"),
        (zstandard.compress((b"a" * 10**5 + b"\n") * 30), "expands to over 500 times"),
    ],
    ids=range(32),
)
def test_doubtful_or_endless_file_is_refused_with_its_cause(trace_of, monkeypatch, content, cause):
    monkeypatch.setattr(trace_module, "MAX_IDLE_RECORDS", 1000)
    monkeypatch.setattr(trace_module, "FREE_REQUESTS", 1000)
    monkeypatch.setattr(streams, "FREE_BYTES", 1 << 20)
    with pytest.raises(TraceError, match=cause) as refusal:
        list(trace_of(content))
    assert "secret" not in str(refusal.value)


def test_pipe_that_stays_silent_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "SILENCE_S", 0.01)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(TraceError, match="nothing has come"):
        list(Trace(tmp_path / "pipe"))


def test_replay_says_how_it_read_the_file(tmp_path, capsys):
    (tmp_path / "trace").write_bytes(gzip.compress(b"time,key\n0,a\n1,a\n2,b\n"))
    assert main(["replay", str(tmp_path / "trace"), "--dry-run", "--json"]) == 0
    output, words = capsys.readouterr()
    report = json.loads(output)
    assert (report["requests"], report["get"], report["trace"]["distinct_keys"]) == (3, 3, 2)
    assert "commas (key from 'key'; all taken as reads), in gzip: 3 requests" in words
