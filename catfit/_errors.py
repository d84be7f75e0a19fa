"""The one error, the one warning, and the checks and wording that every layer shares."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_quiet = ContextVar("catfit_quiet", default=False)


class CatfitError(ValueError):
    """A deliberate refusal. The message says what is wrong, where, and what to try."""


class CatfitWarning(UserWarning):
    """A result was produced, but something about it needs the reader's attention."""


def warn(message: str) -> str:
    """Warn at the caller's own line, and return the message so that a summary can repeat it."""
    if not _quiet.get():
        level = 1
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            level, frame = level + 1, frame.f_back
        warnings.warn(message, CatfitWarning, stacklevel=level)
    return message


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of auxiliary fits. Unlike ``catch_warnings``, this is safe in threads."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def listing(items: Iterable[object], most: int = 8, total: int | None = None) -> str:
    """The first few items, and how many more there are (of ``total``, if not all are given)."""
    texts = [str(item) for item in items]
    more = (len(texts) if total is None else total) - min(most, len(texts))
    return ", ".join(texts[:most]) + (f" and {more:,} more" if more else "")


def unknown(what: str, name: object, known: Iterable[object]) -> CatfitError:
    """The refusal of a name that is not among the known ones."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    choices = f"Choose from {listing(map(repr, names), 20)}." if names else "There is none to choose from."
    return CatfitError(f"there is no {what} {name!r}. {hint}{choices}")


def choice(option: str, value: object, allowed: Iterable[str]) -> str:
    """The value of an option that takes one of a few words."""
    words = list(allowed)
    if not isinstance(value, str) or value not in words:
        raise CatfitError(f"{option}={value!r} is not known. Choose from {listing(map(repr, words), 20)}.")
    return value


def whole_number(option: str, value: object, least: int = 1) -> int:
    """The value of an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CatfitError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(option: str, value: object) -> float:
    """The value of an option that lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise CatfitError(f"{option} must be a number between 0 and 1, not {value!r}.")
    return float(value)
