"""A file's bytes -> its text."""

import codecs
import re

from pmmh.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_STRAY = re.compile("[\\udc80-\\udcff]")
_OPTION = 'Name the encoding, as in encoding="cp1251" (--encoding), or save the file as UTF-8.'


def decode(content: bytes, encoding: str | None, source: str) -> tuple[str, str | None]:
    """Return the text, and the name of its code page if that had to be guessed."""
    guess = None
    if encoding is None:
        encoding = _unicode_encoding(content)
    if encoding is None and (mended := _mend_utf8(content)):
        content, encoding = mended, "utf-8"
    if encoding is None:
        encoding = guess = _code_page(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(f'{source}: there is no text encoding "{encoding}". {_OPTION}') from None
    except ValueError:
        raise DataError(f"{source}: the file is not {encoding} text. {_OPTION}") from None
    # Old programs pad a file, or end it with Ctrl-Z.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if text.count("\0") > 1 and _CONTROL.search(text):
        raise DataError(
            f"{source}: this is not a text table. Save it as CSV or xlsx. If it is text: {_OPTION}"
        )
    text = text.replace("\0", " ")  # as fixed-width exports pad their cells
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # A table is mostly digits, and in UTF-16 every other byte of those is zero.
    start = content.rstrip(b"\0")[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _mend_utf8(content: bytes) -> bytes | None:
    """Read the stray bytes of a file that is nearly all UTF-8 as cp1252."""
    text = content.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(text) - len(text.encode("ascii", errors="ignore")) < 4 * strays:
        return None
    mended = _STRAY.sub(
        lambda stray: bytes([ord(stray[0]) % 256]).decode("cp1252", "replace"), text
    )
    return mended.encode()


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in content.splitlines() if not line.isascii())[:100_000]
    western = sample.decode("cp1252", errors="replace")
    # A few accents are too little for a detector, and Western text seldom has three in a row.
    has_runs = any(not any(map(str.isascii, western[i : i + 3])) for i in range(len(western) - 2))
    if "\ufffd" not in western and not has_runs:
        return "cp1252"
    pages = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman"]
    best = from_bytes(sample, cp_isolation=pages).best()
    return best.encoding if best else "latin-1"
