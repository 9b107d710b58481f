"""From a file's bytes to its text, whatever editor saved it."""

from __future__ import annotations

import codecs
import re

from distcache_core.fabric_file.mistakes import Report

MAX_FILE_BYTES = 4 << 20
UNDECODABLE = "\ufffd"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# With no mark, YAML tells the encoding from the zero bytes of the first character.
_ZEROS = {"0001": "utf-32-be", "1000": "utf-32-le", "01": "utf-16-be", "10": "utf-16-le"}
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    pattern = "".join("1" if byte else "0" for byte in data[:4])
    return _ZEROS.get(pattern) or _ZEROS.get(pattern[:2], "utf-8")


def decode(data: bytes | str, report: Report) -> str:
    """Text with Unix line ends. Undecodable bytes become UNDECODABLE: harmless in a comment."""
    if len(data) > MAX_FILE_BYTES:
        raise report.fatal(
            1,
            f"the file is larger than {MAX_FILE_BYTES >> 20} MiB.",
            "Check that it is the fabric file.",
        )
    text = data if isinstance(data, str) else data.decode(_encoding(data), errors="replace")
    text = re.sub(r"\r\r?\n|\r", "\n", text.removesuffix("\x1a"))
    text = re.sub("(?m)^\ufeff+", "", text)
    # YAML forbids tabs in indentation, but on an empty line they indent nothing.
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)
    if control := _CONTROL.search(text):
        raise report.fatal(
            text.count("\n", 0, control.start()) + 1,
            f"the control character U+{ord(control[0]):04X} cannot be part of a YAML file.",
            "Remove it, or check that this is a text file.",
        )
    return text
