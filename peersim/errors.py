"""The errors and warnings that peersim raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_SLIP = 0.8  # Words as alike as this differ by a slip of the keyboard.


class PeersimError(Exception):
    """The base of every deliberate error. Its message names the cause and, where known, a remedy.

    A command prints the message and exits with status 2.

    Examples
    --------
    >>> import peersim
    >>> try:
    ...     peersim.fit("score ~ baseline", peersim.example_data(), group="teams")
    ... except peersim.PeersimError as error:
    ...     print(type(error).__name__)
    DataError
    """

    _stored_as: str | None = None


class ConfigError(PeersimError, ValueError):
    """An experiment file, an option or an argument is not valid.

    Examples
    --------
    >>> import peersim
    >>> peersim.fit("score ~ baseline", peersim.example_data(), group="team", estimator="qlme")
    Traceback (most recent call last):
    peersim.errors.ConfigError: There is no estimator 'qlme'. Did you mean 'qmle'?
    """


class DataError(PeersimError, ValueError):
    """A data set or a formula cannot be used as given.

    Examples
    --------
    >>> import peersim
    >>> peersim.fit("score ~ basline", peersim.example_data(), group="team")
    Traceback (most recent call last):
    peersim.errors.DataError: ... Did you mean 'baseline'?
    """


class IdentificationError(PeersimError, ValueError):
    """The design or the data cannot tell λ from the other parameters.

    Examples
    --------
    Groups of one size, with one variance and no covariate:

    >>> import peersim
    >>> pairs = peersim.example_data().dropna().groupby("team").head(2)
    >>> peersim.fit("score ~ 1", pairs, group="team")
    Traceback (most recent call last):
    peersim.errors.IdentificationError: ...
    """


class EstimationError(PeersimError):
    """The estimator or test has no value on this sample.

    In an experiment, such a replication is counted as a failure, and the run goes on.

    Examples
    --------
    Outcomes that vary far more within larger groups than any λ can explain:

    >>> import peersim
    >>> pupils = peersim.example_data().dropna()
    >>> pupils["score"] *= pupils.groupby("team")["score"].transform("size") ** 3
    >>> peersim.fit("score ~ 1", pupils, group="team", estimator="cmle")
    Traceback (most recent call last):
    peersim.errors.EstimationError: The fit of 'cmle' failed: ...
    """


class RunError(PeersimError):
    """A run cannot start or go on: its folder, its workers or its cluster are in the way.

    Examples
    --------
    >>> import peersim
    >>> peersim.load("nowhere")
    Traceback (most recent call last):
    peersim.errors.RunError: nowhere holds no peersim run: ...
    """


class PeersimWarning(UserWarning):
    """The work goes ahead, but its results need care. A fit has `notes` for that instead.

    Examples
    --------
    To stop a script at any such warning:

    >>> import warnings
    >>> import peersim
    >>> warnings.simplefilter("error", peersim.PeersimWarning)
    """


@contextmanager
def stored_as(message: str) -> Iterator[None]:
    """Give a refusal that may quote the user's rows other words, for a run's folder."""
    try:
        yield
    except PeersimError as error:
        error._stored_as = error._stored_as or message
        raise


def without_values(error: BaseException) -> BaseException:
    """The error as it may be stored. One that is not peersim's own stays as it is."""
    if isinstance(error, PeersimError) and error._stored_as:
        return type(error)(error._stored_as)
    return error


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
