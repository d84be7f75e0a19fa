"""From the bytes of a text file to UTF-8."""

import codecs
import re

from catfit._errors import CatfitError, warn

_BLOCK = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(raw: bytes, encoding: str | None, name: str) -> bytes:
    """The bytes themselves where they are fine, since copies of a long file take as long as parsing it."""
    if encoding is None and b"\0" not in raw and not raw.endswith(b"\x1a") and (raw.isascii() or _is_utf8(raw)):
        return raw.removeprefix(codecs.BOM_UTF8)
    return _decode(raw, encoding, name).encode(errors="replace")


def _is_utf8(raw: bytes) -> bool:
    try:
        return all(codecs.iterdecode((raw[at : at + _BLOCK] for at in range(0, len(raw), _BLOCK)), "utf-8"))
    except UnicodeDecodeError:
        return False


def _decode(raw: bytes, encoding: str | None, name: str) -> str:
    chosen = encoding or next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if chosen is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        chosen = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeDecodeError as error:
            # Text in a code page hardly ever holds a valid UTF-8 letter, so one points to damage instead.
            lossy = raw.decode("utf-8", "replace")
            if chosen or 2 * lossy.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", lossy)):
                line = raw.count(b"\n", 0, error.start) + 1
                raise UnicodeError(f"line {line} has a byte that is not {error.encoding}") from None
            text = raw.decode("cp1252")
            if "\0" not in text:
                warn(f"{name} is not UTF-8, and was read as Windows-1252. If its letters look wrong, pass encoding=.")
    except (ValueError, LookupError, TypeError) as error:
        raise CatfitError(
            f"{name} cannot be decoded ({error}). Name its code page with encoding=, or save it as UTF-8."
        ) from None
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise CatfitError(
            f"{name} is not a text file. Give it the suffix of its format, or name its code page with encoding=."
        )
    return text
