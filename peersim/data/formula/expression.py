"""One factor of a formula, or its outcome: a Python expression of columns, such as `log(x) > 0`.

A name is a column where it is used as a value, and a function where it is called. True and false
are 1 and 0 in arithmetic, and 1 and 0 are true and false in logic.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from peersim.data.formula import dialects, limits
from peersim.data.formula.syntax import PEER_FUNCTIONS, Token, tokens
from peersim.data.formula.transforms import FUNCTIONS, SAFE_FUNCTIONS

_LIBRARIES = ("np", "contr")
_TYPES = ("int", "float", "str", "bool")  # as in x.astype(int)
_ONE_TERM = "{0}() takes one term: write {0}(a) + {0}(b), or {0}(a:b)."
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert)
_SAFE_NODES = (
    *(ast.Name, ast.Constant, ast.List, ast.Call, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.cmpop, ast.UAdd, ast.USub, *_LOGIC),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
)


class Use(NamedTuple):
    column: str
    as_labels: bool  # as in C(column)
    peer_function: str = ""  # the one that it stands inside, if any


class PeerCall(NamedTuple):
    """A call of peer() or one of its kin."""

    name: str  # as it is written
    function: str
    factors: tuple["Expression", ...]  # whose product it summarises


@dataclass(frozen=True, eq=False)
class Expression:
    name: str  # as a result shows it
    code: str  # Python, whose variables are the keys of `columns` and `peers`
    columns: dict[str, Use]
    peers: dict[str, PeerCall]

    @classmethod
    def parse(cls, text: str, is_column: Callable[[str], bool], *, safe: bool) -> "Expression":
        """`safe` refuses all but columns, constants, operators and SAFE_FUNCTIONS."""
        source, aliases = _as_python(text.strip(), is_column)
        tree = limits.shallow_tree(f"({source})")
        if safe:
            limits.refuse_arithmetic_on_lists(tree)
        return _Compiler(aliases, safe).compile(tree)

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def has_group_size(self) -> bool:
        return "group_size()" in self.code

    @property
    def is_constant(self) -> bool:
        return not (self.columns or self.peers or self.has_group_size)

    @property
    def is_sum_of_columns(self) -> bool:
        """Whether it is written like `a + b`, outside any call."""
        tree = ast.parse(self.code, mode="eval").body
        if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add)):
            return False
        return all("_column_" in ast.unparse(side) for side in (tree.left, tree.right))

    def uses(self) -> Iterator[Use]:
        yield from self.columns.values()
        for call in self.peers.values():
            for factor in call.factors:
                yield from (use._replace(peer_function=call.function) for use in factor.uses())

    def with_inner(self) -> Iterator["Expression"]:
        """Itself, and the factors inside its calls of peer() and its kin, at any depth."""
        yield self
        for call in self.peers.values():
            for factor in call.factors:
                yield from factor.with_inner()


def _as_python(text: str, is_column: Callable[[str], bool]) -> tuple[str, dict[str, str]]:
    """Write `peer(a:b)` as `peer(a, b)`, `x^2` as `x**2`, and `class` or `a.b` under an alias."""
    found = list(tokens(text))
    for token in found:
        if token.in_peer and token.text.strip() == ",":
            raise ValueError(_ONE_TERM.format(token.brackets[-1][:-1]))
    aliases: dict[str, str] = {}

    def translate(token: Token) -> str:
        word = token.text
        if word == ":" and (token.in_peer or not token.in_python):
            return "," if token.in_peer else "*"
        if (word == "{" and not token.in_python) or (word, token.brackets) == ("}", ("{",)):
            return "(" if word == "{" else ")"
        if (word[0] == "`" and word != "`") or (_is_awkward(word) and is_column(word)):
            return aliases.setdefault(word, f"_alias_{len(aliases)}_")
        return "**" if word == "^" else word

    return "".join(map(translate, found)), {alias: word for word, alias in aliases.items()}


def _is_awkward(word: str) -> bool:
    """Whether a word is no number, and Python would not read it as the name that it is."""
    if not re.fullmatch(r"[\w.]+", word) or re.fullmatch(r"[\d.]+(e\d*)?", word):
        return False
    is_plain = word.isidentifier() and unicodedata.is_normalized("NFKC", word)
    return keyword.iskeyword(word) or not is_plain


@dataclass
class _Compiler(ast.NodeTransformer):
    """Puts a variable for each column and each peer(), and converts the operators' operands."""

    aliases: dict[str, str]
    safe: bool
    columns: dict[str, Use] = field(default_factory=dict)
    peers: dict[str, PeerCall] = field(default_factory=dict)

    def compile(self, node: ast.expr) -> Expression:
        self._refuse_peer_summary(node)
        name = self._written(node)
        if isinstance(node, ast.Name):
            name = name.strip("`")
        return Expression(name, ast.unparse(self.visit(node)), self.columns, self.peers)

    def visit(self, node: ast.AST) -> Any:
        self._allow(isinstance(node, _SAFE_NODES), node)
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_library = isinstance(node.value, ast.Name) and node.value.id in _LIBRARIES
        return node if is_library else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        node.left, node.right = _operand(node.left, node.op), _operand(node.right, node.op)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = _operand(node.operand, node.op)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Python reads `a > 1 & b` as `a > (1 & b)`, and R and Stata as `(a > 1) & b`."""
        for side in (node.left, *node.comparators):
            is_bare = (
                side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset
            )
            is_logic = isinstance(side, ast.BinOp) and isinstance(side.op, _LOGIC)
            if is_logic and (is_bare or len(node.ops) > 1):
                raise ValueError(
                    f"in {self._written(node)}, put each comparison in brackets, as in"
                    " (a > 1) & (b > 2)."
                )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = ast.unparse(node.func)
        if function in PEER_FUNCTIONS:
            return self._peer_call(node, function)
        if function == "group_size" and (node.args or node.keywords):
            raise ValueError("group_size() takes nothing. It counts the members of each group.")
        if self._name_of(node):
            return self._column(node)
        self._allow(function in SAFE_FUNCTIONS, node.func)
        if not (self.safe or isinstance(node.func, ast.Name)):
            node.func = self.visit(node.func)

        def argument(place: int | str | None, value: ast.expr) -> ast.expr:
            if function == "C" and place == 0 and self._name_of(value):
                return self._column(value, as_labels=True)
            if function.endswith(".astype") and ast.unparse(value) in _TYPES:
                return value
            is_contrast = function == "C" and place in (1, "contrasts")
            if is_contrast and isinstance(value, ast.Name | ast.Attribute):  # as in C(x, Sum)
                self._allow(ast.unparse(value) in SAFE_FUNCTIONS, value)
                return ast.Call(value, [], [])
            return self.visit(value)

        node.args = [argument(place, value) for place, value in enumerate(node.args)]
        for option in node.keywords:
            self._allow((option.arg or "_")[0] != "_", option)
            option.value = argument(option.arg, option.value)
        # NumPy adds true to true and gets true, takes their logs in 16 bits, and writes into an
        # argument too many.
        known = (
            getattr(np, function[3:], None) if function[:3] == "np." else FUNCTIONS.get(function)
        )
        if isinstance(known, np.ufunc) and "d" * known.nin + "->d" in known.types:
            if len(node.args) != known.nin or any(k.arg in ("out", "where") for k in node.keywords):
                raise ValueError(f"{function}() takes {('one term', 'two terms')[known.nin - 1]}.")
            if known is np.add or "?" * known.nin + "->?" not in known.types:
                node.args = [_operand(arg, ast.Add()) for arg in node.args]
        return node

    def _peer_call(self, node: ast.Call, function: str) -> ast.expr:
        self._refuse_peer_summary(node)
        if not node.args or node.keywords:
            raise ValueError(_ONE_TERM.format(function))
        name = self._written(node)
        factors = tuple(_Compiler(self.aliases, self.safe).compile(arg) for arg in node.args)
        if any(factor.is_constant for factor in factors):
            raise ValueError(f"{function}() needs a column, not a constant.")
        variable = f"_peer_{len(self.peers)}"
        self.peers[variable] = PeerCall(name, function, factors)
        return ast.Name(variable)

    def _name_of(self, node: ast.expr) -> str | None:
        """The column that a name, or patsy's Q("name"), stands for."""
        match node:
            case ast.Name(id=word):
                return self.aliases[word].strip("`") if word in self.aliases else word
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    def _column(self, node: ast.expr, *, as_labels: bool = False) -> ast.expr:
        variable = f"_column_{len(self.columns)}"
        self.columns[variable] = Use(str(self._name_of(node)), as_labels)
        return ast.Name(variable)

    def _written(self, node: ast.AST) -> str:
        """Spell a node as the user did, with Python's spacing."""
        found = tokens(ast.unparse(node))
        text = "".join(":" if t.in_peer and t.text.strip() == "," else t.text for t in found)
        return re.sub(r"_alias_\d+_", lambda match: self.aliases.get(match[0], match[0]), text)

    def _refuse_peer_summary(self, node: ast.expr) -> None:
        term = dialects.summarised_over_peers(node)
        if term is not None:
            x = self._written(term)
            raise ValueError(
                f"{self._written(node)} is one number for the whole column, not one for each"
                f" member's peers. {dialects.PEER_SUMMARIES.format(x=x)}"
            )

    def _allow(self, is_safe: bool, node: ast.AST) -> None:
        if self.safe and not is_safe:
            raise ValueError(
                f"it has {self._written(node) or 'an operator'}, and a formula in a config runs no"
                f" code. It may use columns, numbers, operators and {', '.join(SAFE_FUNCTIONS)}."
                " Add anything else to the data as a column."
            )


def _operand(node: ast.expr, operator: ast.AST) -> ast.expr:
    """Convert an operand to what its operator needs."""
    if isinstance(operator, ast.Mult | ast.Mod):
        node = ast.Call(ast.Name("_not_text"), [node], [])
    if isinstance(operator, ast.Mult):  # A product of truths is right, and is a truth.
        return node
    if isinstance(operator, ast.Pow):  # Powers of whole numbers overflow, or grow without end.
        return ast.BinOp(node, ast.Mult(), ast.Constant(1.0))
    convert = "_truth" if isinstance(operator, _LOGIC) else "_number"
    return ast.Call(ast.Name(convert), [node], [])
