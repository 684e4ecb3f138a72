"""Which categoricals of each term leave out a reference level, so that no column is redundant.

The rule is patsy's, and the result is formulaic's, in the same order. But formulaic takes minutes
over a few terms of eight categoricals.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import product

# A block of columns: each factor's stand-in, and whether it leaves out a level.
Part = tuple[tuple[str, bool], ...]


def parts_of(terms: Iterable[Iterable[str]], categorical: Collection[str]) -> Iterator[list[Part]]:
    """Yield for each term the parts that add to the span of the terms before it.

    A categorical's dummies span the constant and its contrasts. So a term spans a part for each
    subset of its categoricals, all of them as contrasts.
    """
    spanned: set[frozenset[tuple[str, bool]]] = set()
    for term in terms:
        choices = [
            [(word, True), None] if word in categorical else [(word, False)] for word in term
        ]
        span = [tuple(filter(None, chosen)) for chosen in product(*choices)]
        yield _merged([part for part in span if frozenset(part) not in spanned])
        spanned.update(map(frozenset, span))


def _merged(parts: list[Part]) -> list[Part]:
    """Put `a` times all of a factor's dummies in place of `a`, and `a` times its contrasts."""
    kept: list[Part] = []
    for part in sorted(parts, key=len):
        # The part without each factor that leaves out a level, and that factor.
        lesser = {part[:i] + part[i + 1 :]: word for i, (word, cut) in enumerate(part) if cut}
        partner = next(filter(lesser.__contains__, kept), None)
        if partner is None:
            kept.append(part)
        else:
            kept.remove(partner)
            whole = tuple((word, cut and word != lesser[partner]) for word, cut in part)
            kept = _merged([*kept, whole])
    return kept
