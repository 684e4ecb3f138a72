"""The notes of a result or of a table as records, so that tests need not read their wording."""

from peersim.notes import CATALOGUE, Note


def noted(source, code):
    """The figures of each note with this code, in a result, a printed table or a list of notes.

    Notes that stand within other notes count too.
    """
    assert code in CATALOGUE  # A wrong code must not pass for a note that is absent.
    return [note.figures for note in _all(getattr(source, "_notes", source)) if note.code == code]


def only(source, code):
    """The figures of the one note with this code."""
    (figures,) = noted(source, code)
    return figures


def codes(source):
    return [note.code for note in getattr(source, "_notes", source)]


def _all(figures):
    for figure in figures:
        if isinstance(figure, Note):
            yield figure
            yield from _all(figure.figures.values())
        elif isinstance(figure, list | tuple):
            yield from _all(figure)
