"""What is wrong or unsupported is refused with its file and line, and never crashes."""

import re
import subprocess

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from distcache_core.programs import source_dir
from distcache_softswitch import abi, builder, toolchain
from distcache_softswitch.device import build
from distcache_softswitch.errors import P4Error
from distcache_softswitch.translator.pipeline import translate
from distcache_softswitch.translator.preprocessor import LINE_MARKER, preprocess
from support import tna_relay
from support.tna import source

HEADER = "header h_t { bit<8> a; bit<16> b; bit<128> wide; }"
TABLE = "table t { actions = { NoAction; } %s }"

# The part of the program, its text, and what the message must say. The fault is on the last line.
FAULTS = [
    ("apply", "hdr.h.a = ;", "unexpected ';'"),
    ("apply", "hdr.h.a = hdr.h.b;", "expected bit<8>, found bit<16>"),
    ("apply", "hdr.h.a = hdr.h.a + hdr.h.b;", "expected bit<8>, found bit<16>"),
    ("apply", "if (hdr.h.a) {}", "expected bool, found bit<8>"),
    ("apply", "hdr.h.c = 1;", "h_t has no field c"),
    ("apply", "nothing = 1;", "'nothing' is not declared"),
    ("apply", "word_t x;", "'word_t' is not a type"),
    ("apply", "hdr.h.a[8:1] = 1;", r"no bits \[8:1\]"),
    ("apply", "hdr.h.a = hdr.h.b[hdr.h.a:0];", "compile-time constant"),
    ("apply", "intrinsic.ingress_port = 1;", "read-only"),
    ("apply", "bool x = (bool) hdr.h.a;", "cannot be cast"),
    ("apply", "hdr.h.a = 0x;", "not a number"),
    ("apply", "hdr.h.a = 1 / 0;", "divisor"),
    ("apply", "bit<8> x;\nbit<8> x;", "declared twice"),
    ("apply", "tm.mcast_grp_a = 1;", "does not support the field mcast_grp_a"),
    ("apply", "deparser.mirror_type = 1;", "does not support the field mirror_type"),
    ("apply", "hdr.h.wide = hdr.h.wide * hdr.h.wide;", r"does not support \* on bit<128>"),
    ("locals", "Meter<bit<8>>(4, 0) meter;", "'Meter' .* does not support"),
    ("locals", "Hash<bit<8>>(HashAlgorithm_t.RANDOM) hash;", "no member RANDOM"),
    ("locals", "Hash<bit<20>>(HashAlgorithm_t.CRC16) hash;", "from a hash of 16 bits"),
    ("locals", TABLE % "key = { hdr.h.a: range; }", "match kind range"),
    ("locals", TABLE % "idle_timeout = true;", "table property idle_timeout"),
    ("top", "header_union u_t { }", "does not support header_union"),
    ("top", "header v_t { varbit<8> x; }", "does not support varbit"),
    ("top", '#include "absent.p4"', "absent.p4"),
    ("top", "#error stop here", "stop here"),
    ("headers", "h_t[2] h;", "header stacks"),
    ("states", "state first { transition first; }", "loops in a parser"),
    ("states", "state first { transition second; }", "no state second"),
    ("deparser", "if (hdr.h.a == 1) { pkt.emit(hdr.h); }", "under a condition"),
    ("deparser", "pkt.emit(hdr.h);\nhdr.h.a = 1;", "after it is emitted"),
]


@pytest.mark.parametrize(("part", "text", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_refused_with_its_line(part, text, cause, tmp_path):
    parts = {"top": HEADER}
    parts[part] = f"{parts.get(part, '')}\n{text} // here\n"
    program, path = source(**parts), tmp_path / "wrong.p4"
    path.write_text(program)
    line = program[: program.index("// here")].count("\n") + 1
    with pytest.raises(P4Error, match=f"^{re.escape(str(path))}:{line}: .*{cause}"):
        build(path, "user")


def test_a_fault_in_an_included_file_names_that_file(tmp_path):
    included = tmp_path / "included.p4"
    included.write_text("#define TWO \\\n 2\n/* a\n */ control C() { apply {\nTWO = 1;\n} }\n")
    main = tmp_path / "main.p4"
    main.write_text(source(top=f'{HEADER}\n#include "included.p4"', apply="C.apply();"))
    with pytest.raises(P4Error) as refusal:
        build(main, "user")
    assert (refusal.value.file, refusal.value.line) == (str(included), 5)


@pytest.mark.parametrize(
    "text", ["", "@", "@a(", "(" * 5000, "const bit<8> x = " + "-" * 5001 + "1;"]
)
def test_degenerate_text_is_refused(text):
    with pytest.raises(P4Error):
        translate(text, "odd.p4")


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    """Valid programs, as lists of words."""
    relay = tmp_path_factory.mktemp("seeds") / "relay.p4"
    relay.write_text(tna_relay.PROGRAM)
    paths = [relay, source_dir() / "client_leaf.p4", source_dir() / "spine.p4"]
    texts = [LINE_MARKER.sub("", preprocess(path, {})) for path in paths]
    return [re.findall(r'\w+|"[^"]*"|[&|+=<>!-]+|\S', text) for text in texts]


def word_class(word):
    return (word[0].isdigit(), word[0].isupper(), word.endswith("_t"), word[0].isalnum())


@settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(rng=st.randoms(use_true_random=True), noise=st.text(max_size=4))
def test_a_mutated_program_is_refused_with_our_error_or_becomes_valid_c(
    seeds, tmp_path_factory, rng, noise
):
    words = list(rng.choice(seeds))
    at, choice = rng.randrange(len(words)), rng.random()
    if choice < 0.8:
        # Swapping like for like gets past the grammar, to the type checks.
        while not words[at][0].isalnum():
            at = rng.randrange(len(words))
        words[at] = rng.choice([w for w in words if word_class(w) == word_class(words[at])])
    else:
        words[at : at + rng.randrange(4)] = [noise] if choice < 0.9 else []
    try:
        translation = translate(" ".join(words), "mutant.p4")
    except P4Error as error:
        assert error.file and error.line >= 1
        return
    directory = tmp_path_factory.mktemp("mutant")
    (directory / "abi.h").write_text(abi.c_header())
    (directory / "program.c").write_text(translation.c)
    command = [*toolchain.compiler("user"), "-fsyntax-only", f"-I{builder.RUNTIME_DIR}"]
    subprocess.run([*command, f"-I{directory}", directory / "program.c"], check=True)
