"""The errors and warnings that peersim raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class PeersimError(Exception):
    """Base of every deliberate error. Its message names the cause and, where known, a remedy."""


class ConfigError(PeersimError, ValueError):
    """An experiment file, an option or an argument is not valid."""


class DataError(PeersimError, ValueError):
    """A data set or a formula cannot be used as given."""


class IdentificationError(PeersimError, ValueError):
    """The design or the data cannot tell λ from the other parameters."""


class EstimationError(PeersimError):
    """The estimator or test has no value on this sample."""


class RunError(PeersimError):
    """A run cannot start or go on: its folder, its workers or its cluster are in the way."""


class PeersimWarning(UserWarning):
    """The work goes ahead, but its results need care."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    names = list(by_folded.values())
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
