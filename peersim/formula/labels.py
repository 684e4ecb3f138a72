"""How a term is put into words, and which spellings of it mean the same."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple


class Label(NamedTuple):
    """A name, with the words for it. A user's label for any name inside replaces that part."""

    name: str  # as a result spells it
    parts: tuple["str | Label", ...]
    key: str  # the same for `a:b` and `b:a`, and for `race` and `C(race)`
    is_product: bool = False

    @classmethod
    def plain(cls, name: str) -> "Label":
        return cls(name, (name,), name)

    @classmethod
    def product(cls, factors: Sequence["Label"]) -> "Label":
        first, *others = factors
        if not others:
            return first
        parts: list[str | Label] = [first]
        for factor in others:
            parts += [" × ", factor]
        name = ":".join(factor.name for factor in factors)
        key = ":".join(sorted(factor.key for factor in factors))
        return cls(name, tuple(parts), key, is_product=True)

    def spelt(self, name: str) -> "Label":
        """The same thing under another name, as `C(race)` is for `race`."""
        return self if name == self.name else Label(name, (self,), self.key)

    def at_level(self, level: str) -> "Label":
        """One of its columns, such as `race[T.white]`."""
        if not level:
            return self
        name = f"{self.name}[{level}]"
        # The levels of a product follow the order of its factors, which the key has lost.
        key = name if ":" in level else f"{self.key}[{level}]"
        return Label(name, (self, f": {level.removeprefix('T.')}"), key)

    def inside(self, function: str, *parts: "str | Label") -> "Label":
        """A call of `function` on it, which is put into words as these `parts`."""
        return Label(f"{function}({self.name})", parts, f"{function}({self.key})")

    def words(self, labels: Mapping[str, str]) -> str:
        """Such as 'Peer mean of race: white × girl', for `peer(race)[T.white]:girl`."""
        if self.name in labels:
            return labels[self.name]
        return "".join(part if isinstance(part, str) else part.words(labels) for part in self.parts)

    def names(self) -> Iterator[str]:
        """The names whose label would show in its words."""
        yield self.name
        for part in self.parts:
            if isinstance(part, Label):
                yield from part.names()
