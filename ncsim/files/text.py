"""The one place that decodes users' text."""

import codecs
import re

from ncsim.support import InputError

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def decode(data: bytes, name: str) -> str:
    """Return the text in ``data``, with ``\\n`` line ends and no byte-order mark; ``name`` is for messages.

    It reads UTF-8, UTF-16 and UTF-32, with or without a mark, and otherwise Windows-1252. Binary data raises
    :class:`InputError`.
    """
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name} is binary or damaged: it starts as {encoding.upper()} text, but byte {error.start} "
                "breaks that. Save it again as UTF-8 text"
            ) from None
        # Code pages agree on ASCII, so a wrong guess can change a label, but never a number or a key.
        text = data.decode("cp1252", errors="replace")
    # DOS tools end a file with Ctrl-Z, and writers that reserve space leave zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if _CONTROL.search(text) or (data and not data.strip(b"\0")):
        raise InputError(f"{name} is a binary file, not text. Save it as UTF-8 text")
    return re.sub(r"\r*\n|[\r\x85\u2028\u2029]", "\n", text)


def _unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of mostly Latin text, reveal."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\0").ljust(min(len(data), 4), b"\0")
    if b"\0" not in head:
        return None
    zeros = [head[lane::4].count(0) / max(len(head[lane::4]), 1) for lane in range(4)]
    if min(zeros[2:]) > 0.9:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9:
        return "utf-32-be"
    odd, even = zeros[1] + zeros[3], zeros[0] + zeros[2]
    if abs(odd - even) > 0.5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
