"""Traces as people save them."""

import bz2
import gzip
import lzma
from contextlib import suppress

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_lab.workloads.lines import TraceError
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.trace import read_trace

KEYS = "product:1\n\ncafé, noir\nproduct:1"
KEY_READS = [Request("get", key.encode()) for key in ("product:1", "café, noir", "product:1")]
ROWS = "0,q:é,4,100,1,get,0\n0,a,b,3,20,2,set,60\n1,q:é,4,0,1,delete,0\n2,n,1,8,3,incr,0\n"
ROW_REQUESTS = [
    Request("get", "q:é".encode(), 100),
    Request("set", b"a,b", 20, 60),
    Request("delete", "q:é".encode(), 0),
    Request("set", b"n", 8),
]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace"

    def read_content(content, form="auto"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_trace(path, form))

    return read_content


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
def test_any_compression_line_end_and_byte_order_mark(read, compress):
    for text, expected in ((KEYS, KEY_READS), (ROWS, ROW_REQUESTS)):
        for line_end in ("\n", "\r\n", "\r"):
            lines = text.replace("\n", line_end)
            assert read(compress(lines.encode())) == expected
            for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
                assert read(compress(("\ufeff" + lines).encode(encoding))) == expected


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_joined_archives_are_read_whole_and_a_cut_one_is_refused(read, compress):
    part = compress(b"".join(b"key%d\n" % number for number in range(5000)))
    assert len(read(part + part)) == 10000
    with pytest.raises(TraceError, match="cut short"):
        read(part[:-20])


def test_keys_that_are_not_utf8_keep_their_bytes(read):
    assert read(b"caf\xe9\n\x85\x0b") == [Request("get", b"caf\xe9"), Request("get", b"\x85\x0b")]


def test_csv_from_a_spreadsheet(read):
    text = 'My trace\ntime;key;k;v;client;op;ttl\n"0";"a;b";3;20;2; SET ;60;\n;;;;;;\n'
    assert read(text) == [Request("set", b"a;b", 20, 60)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n\n", "holds no requests"),
        (ROWS + "3,k,1,8,3,touch,0", r":5: the operation 'touch'"),
        ("0,k,1,big,3,get,0\n" + ROWS, r":1: the value size 'big'"),
        ("n/a,k,1,8,3,get,0\n" + ROWS, ":1: the timestamp 'n/a'"),
        (ROWS + "3,k,1", ":5: the line has 3 columns"),
        ("0,k,1,8,get,0\n", "--format keys"),
        ("k" * 200_000, ":1: the line is too long"),
        (KEYS.encode("utf-16-le"), "UTF-16 with no byte-order mark"),
    ],
    ids=range(8),
)
def test_bad_trace_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(TraceError, match=cause):
        read(content)


starts = st.sampled_from([b"", b"\x1f\x8b", b"\xff\xfe", b"\x28\xb5\x2f\xfd", ROWS.encode()])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(starts, st.binary() | st.text('01,;"\n\r\0 gets').map(str.encode))
def test_any_file_gives_requests_or_our_error(read, start, rest):
    with suppress(TraceError):
        assert all(b"\n" not in request.key for request in read(start + rest))
