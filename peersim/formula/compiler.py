"""From the text of one factor to an `Expression`: Python code, and what its value depends on.

A name is a column where it is used as a value, and a function where it is called. True and false
are 1 and 0 in arithmetic, and 1 and 0 are true and false in logic.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from peersim.errors import suggest
from peersim.formula import functions
from peersim.formula.expression import Call, Expression, Use
from peersim.formula.factors import dtype_kind
from peersim.formula.functions import DUMMIES, FUNCTIONS, Dependence, GroupFunction, group_function
from peersim.formula.labels import Label
from peersim.formula.syntax import Token, shallow_tree, tokens
from peersim.readers import as_term

ADD_A_COLUMN = (
    "A formula cannot see Python's variables, functions or imports: compute the term first, and"
    " add it to the data as a column."
)
_LIBRARIES = ("np", "contr")
_TYPES = ("int", "float", "str", "bool")  # as in x.astype(int)
_ONE_TERM = "{0}() takes one term: write {0}(a) + {0}(b), or {0}(a:b)."
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert)
_SAFE_NODES = (
    *(ast.Name, ast.Constant, ast.List, ast.Call, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.cmpop, ast.UAdd, ast.USub, *_LOGIC),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
)
# A column's methods, and NumPy's functions, that have a value where the column has none.
_HANDLE_GAPS = ("isna", "isnull", "notna", "notnull", "fillna", "isnan", "isfinite", "nan_to_num")
_OF_THE_ROW = (*_HANDLE_GAPS, "isin", "astype", "between", "clip", "abs", "round")
# Those that give one number for the whole column.
_SUMMARY = re.compile(
    r"(nan)?(mean|average|max|min|sum|median|quantile|percentile|sd|std|var|count|len)"
)


def compile_expression(text: str, is_column: Callable[[str], bool], *, safe: bool) -> Expression:
    """`safe` refuses all but columns, constants, operators and the functions that configs have."""
    source, aliases = _as_python(text.strip(), is_column)
    tree = shallow_tree(f"({source})")
    if safe:
        _refuse_arithmetic_on_lists(tree)
    if isinstance(tree, ast.List | ast.Tuple):
        raise ValueError(f"{text.strip()} is a list, and not one column.")
    return _Compiler(aliases, safe).compile(tree)


def _as_python(text: str, is_column: Callable[[str], bool]) -> tuple[str, dict[str, str]]:
    """Write `peer(a:b)` as `peer(a, b)`, `x^2` as `x**2`, and `class` or `a.b` under an alias."""
    found = list(tokens(text))
    for token in found:
        if token.in_call_of and token.text.strip() == ",":
            raise ValueError(_ONE_TERM.format(token.in_call_of.name))
    aliases: dict[str, str] = {}

    def translate(token: Token) -> str:
        word = token.text
        if word == ":" and (token.in_call_of or not token.in_python):
            return "," if token.in_call_of else "*"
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
    calls: dict[str, Call] = field(default_factory=dict)
    depends_on: Dependence = Dependence.ROW
    handles_gaps_of: set[str] = field(default_factory=set)

    def compile(self, node: ast.expr) -> Expression:
        self._refuse_peer_summary(node)
        label = self._label(node)
        is_name = isinstance(node, ast.Name)
        makes_dummies = _function_of(node) == DUMMIES.name
        compiled = self.visit(node)
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
        addends = (compiled.left, compiled.right) if is_sum else ()
        code = ast.unparse(compiled)
        return Expression(
            label=label,
            written=as_term(label.name) if is_name else label.name,
            code=code,
            columns=self.columns,
            calls=self.calls,
            depends_on=self.depends_on,
            handles_gaps_of=frozenset(self.handles_gaps_of),
            is_categorical=makes_dummies or code in self.columns,
            is_plain_dummies=code == f"{DUMMIES.name}({''.join(self.columns)})",
            is_sum_of_columns=is_sum and all(map(self._columns_in, addends)),
        )

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, _SAFE_NODES):
            self._allow(False, node)
            self.depends_on |= Dependence.UNKNOWN
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if _is_library(node.value) else self.generic_visit(node)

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
        name = _function_of(node)
        if of_group := group_function(name):
            return self._call(node, of_group)
        if self._name_of(node):
            return self._column(node)
        self._allow(name in functions.in_configs(), node.func)
        self._require_defined(node)
        self.depends_on |= _dependence(node)
        if isinstance(node.func, ast.Attribute):
            self.visit_Attribute(node.func)
        elif not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)

        node.args = [self._argument(name, place, value) for place, value in enumerate(node.args)]
        for option in node.keywords:
            self._allow((option.arg or "_")[0] != "_", option)
            option.value = self._argument(name, option.arg, option.value)
        subject = _subject(node)
        if subject is not None and _last_name(node) in _HANDLE_GAPS:
            self.handles_gaps_of.update(self._columns_in(subject), self._calls_in(subject))
        return _with_numbers(node)

    def _argument(self, function: str, place: int | str | None, value: ast.expr) -> ast.expr:
        makes_dummies = function == DUMMIES.name
        if makes_dummies and place == 0 and self._name_of(value):
            return self._column(value, as_labels=True)
        if function.endswith(".astype") and ast.unparse(value) in _TYPES:
            return value
        is_contrast = makes_dummies and place in (1, "contrasts")
        if is_contrast and isinstance(value, ast.Name | ast.Attribute):  # as in C(x, Sum)
            self._allow(ast.unparse(value) in functions.in_configs(), value)
            return ast.Call(value, [], [])
        return self.visit(value)

    def _call(self, node: ast.Call, function: GroupFunction) -> ast.expr:
        if not function.takes_term and (node.args or node.keywords):
            raise ValueError(f"{function.name}() takes nothing.")
        if function.takes_term and (node.keywords or not node.args):
            raise ValueError(_ONE_TERM.format(function.name))
        self._refuse_peer_summary(node)
        name = self._written(node)
        arguments = tuple(_Compiler(self.aliases, self.safe).compile(arg) for arg in node.args)
        if not all(argument.columns or argument.calls for argument in arguments):
            raise ValueError(f"{function.name}() needs a column, not a constant.")
        variable = f"_call_{len(self.calls)}"
        self.calls[variable] = Call(name, function, arguments)
        self.depends_on |= self.calls[variable].depends_on
        return ast.Name(variable)

    def _label(self, node: ast.expr) -> Label:
        """Put a node into words, before it is compiled."""
        name = self._written(node)
        match node:
            case ast.Name():
                return Label.plain(name.strip("`"))
            case ast.Call(args=arguments) if of_group := group_function(_function_of(node)):
                return of_group.label_of(list(map(self._inner_label, arguments))).spelt(name)
            case ast.Call(ast.Name(DUMMIES.name), [subject, *contrasts], options):
                label = self._inner_label(subject).spelt(name)
                others = [one for one in contrasts if _function_of(one) != "contr.treatment"]
                return label._replace(key=name) if others or options else label
            case ast.Call(called, [subject], []) if _is_one_word(subject):
                inner = self._inner_label(subject)
                function = self._written(called)
                return inner.inside(function, f"{function}(", inner, ")")
        return Label.plain(name)

    def _inner_label(self, node: ast.expr) -> Label:
        return self._label(node).spelt(self._written(node))

    def _columns_in(self, compiled: ast.AST) -> list[str]:
        return [self.columns[word].column for word in _words(compiled) if word in self.columns]

    def _calls_in(self, compiled: ast.AST) -> list[str]:
        return [self.calls[word].name for word in _words(compiled) if word in self.calls]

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
        text = "".join(":" if t.in_call_of and t.text.strip() == "," else t.text for t in found)
        return re.sub(r"_alias_\d+_", lambda match: self.aliases.get(match[0], match[0]), text)

    def _refuse_peer_summary(self, node: ast.expr) -> None:
        """Refuse `peer(max(x))`, `peer(x.std())`, `max(peer(x))` and the like."""
        term = _summarised(_averaged(node)) or _averaged(_summarised(node))
        if term is not None:
            x = self._written(term)
            of_group = filter(None, map(group_function, FUNCTIONS))
            calls = [f"{function.name}({x})" for function in of_group if function.takes_term]
            raise ValueError(
                f"{self._written(node)} is one number for the whole column, not one for each"
                f" member's peers. Write one of {', '.join(calls)}. Compute any other summary"
                " first, and add it to the data as a column."
            )

    def _require_defined(self, node: ast.Call) -> None:
        name = _function_of(node)
        if name.isidentifier() and name not in functions.namespace() and name not in vars(builtins):
            raise ValueError(
                f"in {self._written(node)}, there is no function '{name}'."
                f" {suggest(name, functions.in_configs())} {ADD_A_COLUMN}"
            )

    def _allow(self, is_safe: bool, node: ast.AST) -> None:
        if self.safe and not is_safe:
            raise ValueError(
                f"it has {self._written(node) or 'an operator'}, and a subset, or a formula in a"
                " config, runs no code. It may use columns, numbers, operators and"
                f" {', '.join(functions.in_configs())}. Add anything else to the data as a column."
            )


def _words(node: ast.AST) -> list[str]:
    return [one.id for one in ast.walk(node) if isinstance(one, ast.Name)]


def _function_of(node: ast.expr | None) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _last_name(node: ast.Call) -> str:
    """The f of `f(x)`, `np.f(x)` or `x.f()`."""
    return _function_of(node).rpartition(".")[2]


def _subject(node: ast.Call) -> ast.expr | None:
    """The x of `f(x)`, `np.f(x)` or `x.f()`."""
    if isinstance(node.func, ast.Attribute) and not _is_library(node.func.value):
        return node.func.value
    return node.args[0] if node.args else None


def _is_library(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in _LIBRARIES


def _is_one_word(node: ast.expr) -> bool:
    """Whether it is a column, or a function of the group that takes nothing."""
    of_group = group_function(_function_of(node))
    return isinstance(node, ast.Name) or bool(of_group and not of_group.takes_term)


def _averaged(node: ast.expr | None) -> ast.expr | None:
    """The x of `peer(x)`, or of another function of the group that fills in gaps."""
    of_group = group_function(_function_of(node))
    if isinstance(node, ast.Call) and of_group and not of_group.fewest_peers:
        return node.args[0] if len(node.args) == 1 else None
    return None


def _summarised(node: ast.expr | None) -> ast.expr | None:
    """The x of `max(x)`, `np.quantile(x, 0.9)` or `x.std()`, but not of `max(x, 0)`."""
    if not isinstance(node, ast.Call) or not _SUMMARY.fullmatch(_last_name(node)):
        return None
    subject = _subject(node)
    takes_a_share = _last_name(node).endswith(("quantile", "percentile"))
    is_method = subject not in node.args
    return subject if is_method or len(node.args) == 1 + takes_a_share else None


def _dependence(node: ast.Call) -> Dependence:
    """That of the function that is called, apart from its arguments."""
    name = _function_of(node)
    if name in FUNCTIONS:
        return FUNCTIONS[name].depends_on
    is_contrast = name.startswith("contr.") or isinstance(functions.namespace().get(name), type)
    if is_contrast or _ufunc(name) or _last_name(node) in _OF_THE_ROW:
        return Dependence.ROW
    return Dependence.UNKNOWN if _summarised(node) is None else Dependence.SAMPLE


def _ufunc(name: str) -> np.ufunc | None:
    """The function of this name, if it is one of those that NumPy applies to each element."""
    library, _, last = name.rpartition(".")
    function = getattr(np, last, None) if library == "np" else functions.namespace().get(name)
    return function if isinstance(function, np.ufunc) and function.signature is None else None


def _with_numbers(node: ast.Call) -> ast.Call:
    """NumPy adds true to true and gets true, takes logs in 16 bits, and writes into arguments."""
    name = _function_of(node)
    ufunc = _ufunc(name)
    if ufunc and "d" * ufunc.nin + "->d" in ufunc.types:
        if len(node.args) != ufunc.nin or any(k.arg in ("out", "where") for k in node.keywords):
            raise ValueError(f"{name}() takes {('one term', 'two terms')[ufunc.nin - 1]}.")
        if ufunc is np.add or "?" * ufunc.nin + "->?" not in ufunc.types:
            node.args = [_operand(arg, ast.Add()) for arg in node.args]
    return node


def _refuse_arithmetic_on_lists(tree: ast.expr) -> None:
    """Keep lists to levels and options, since `[1] * n` fills any amount of memory."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            operands = [node.left, node.right]
        elif isinstance(node, ast.Call) and _function_of(node) in FUNCTIONS:
            given = [*node.args, *(option.value for option in node.keywords)]
            operands = [] if FUNCTIONS[_function_of(node)].takes_lists else given
        else:
            continue
        if any(isinstance(operand, ast.List) for operand in operands):
            raise ValueError(
                "it computes with a list. In a config, lists are limited to levels and options, as"
                " in bs(x, knots=[1, 2])."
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


def _number(value: Any) -> Any:
    return value.astype(float) if hasattr(value, "dtype") and dtype_kind(value) == "b" else value


def _not_text(value: Any) -> Any:
    """Python repeats text that is multiplied, and pads it with %, to any length."""
    is_text = dtype_kind(value) in "OSU" and any(
        isinstance(v, str | bytes) for v in np.ravel(value)
    )
    if is_text:
        raise ValueError(
            "* and % need numbers, not text. For an interaction, write a:b outside any call."
        )
    return value


def _truth(value: Any) -> Any:
    if not np.all((value == 0) | (value == 1)):
        raise ValueError("&, | and ~ need true and false, or 1 and 0, as in (a > 1) & (b > 2).")
    return np.equal(value, 1)


# What the compiled code calls, besides the formula's own functions.
CONVERSIONS = {convert.__name__: convert for convert in (_number, _not_text, _truth)}
