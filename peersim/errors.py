"""The errors and warnings that peersim raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches

_SLIP = 0.8  # Words as alike as this differ by a slip of the keyboard.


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
    word = word.casefold()
    nearest = (
        get_close_matches(word, by_folded, n=1, cutoff=_SLIP)
        or get_close_matches(word, [c for c in by_folded if _shortens(word, c)], n=1, cutoff=0)
        or get_close_matches(word, by_folded, n=1)
    )
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else offer(by_folded.values())


def offer(choices: Iterable[str]) -> str:
    """Return a sentence that lists the choices. For formats, a near name is no near meaning."""
    names = list(choices)
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def _shortens(word: str, choice: str) -> bool:
    """Whether `word` is the first three letters of `choice` and some of the rest, like 'reps'."""
    if len(word) < 3 or not choice.startswith(word[:3]):
        return False
    letters = iter(choice[3:])
    return all(letter in letters for letter in word[3:])
