"""The errors that a user's mistake raises. Each message names the cause and the mend."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class IdentError(Exception):
    """Base of every error that pyomo_ident raises on purpose."""


class ModelError(IdentError):
    """The Pyomo model, or a reference to one of its components, cannot be used."""


class DataError(IdentError):
    """The measurements cannot be read, or do not fit the problem."""


class OptionError(IdentError, ValueError):
    """An argument has a value that is not allowed."""


class StudyError(IdentError):
    """A study file, or a file of stored results, is not valid."""


class SolveError(IdentError):
    """The model has no solution that could be found at the values asked for."""


class IdentWarning(UserWarning):
    """Qualifies a plain table, which has no `warnings` of its own."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence with the known names nearest to a mistyped one."""
    texts = [str(each) for each in known]
    folded = [text.casefold() for text in texts]
    close = get_close_matches(str(name).casefold(), folded, n=3)
    nearest = dict.fromkeys(text for match in close for text in texts if text.casefold() == match)
    if nearest:
        return f"Did you mean {' or '.join(map(repr, nearest))}?"
    return f"Choose from: {listing(texts, 12)}." if texts else "There are none to choose from."


def require_choice(what: str, value: object, choices: Collection[object]) -> None:
    """Raise `OptionError` unless `value` is one of `choices`."""
    if not any(value == choice for choice in choices):
        raise OptionError(f"Unknown {what} {value!r}. {suggestion(value, choices)}")
