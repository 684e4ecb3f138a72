"""How large a formula may be. Each limit is far above real use, and is checked before the work."""

import ast

from peersim.data.formula.syntax import tokens
from peersim.data.formula.transforms import SAFE_FUNCTIONS

MOST_CHARACTERS = 50_000
MOST_SIGNS = 5000  # between the terms and their factors
MOST_BRACKETS = 50  # inside one another
MOST_OPERATIONS = 150  # each on the result of the one before
MOST_TERMS = 2000  # at any step of the expansion
MOST_FACTORS = 8  # in a term. Each further categorical doubles the parts that it spans.
MOST_PRODUCTS = 200_000  # of two terms, in the whole expansion

TOO_DEEP = (
    f"a term chains too many operations. The limit is {MOST_OPERATIONS}. Compute it first, and add"
    " it to the data as a column."
)

_TAKE_NO_LISTS = set(SAFE_FUNCTIONS) - {"C", "contr.treatment", "contr.sum", "bs"}


def require_short(text: str) -> None:
    """Refuse a formula that is too long, or whose brackets are too deep."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"it has {len(text):,} characters. The limit is {MOST_CHARACTERS:,}.")
    if any(len(token.brackets) > MOST_BRACKETS for token in tokens(text)):
        raise ValueError(f"its brackets are nested too deeply. The limit is {MOST_BRACKETS}.")


def shallow_tree(source: str) -> ast.expr:
    """Parse a Python expression, and refuse it if it chains too many operations."""
    try:
        tree = ast.parse(source, mode="eval").body
    except MemoryError:  # which is how Python's parser says that its stack is full
        raise ValueError(TOO_DEEP) from None
    level = [tree]
    for _ in range(MOST_OPERATIONS + 1):
        children = (child for node in level for child in ast.iter_child_nodes(node))
        level = [child for child in children if isinstance(child, ast.expr)]
        if not level:
            return tree
    raise ValueError(TOO_DEEP)


def refuse_arithmetic_on_lists(tree: ast.expr) -> None:
    """Keep lists to levels and options, since `[1] * n` fills any amount of memory."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _TAKE_NO_LISTS:
            operands = [*node.args, *(option.value for option in node.keywords)]
        elif isinstance(node, ast.BinOp):
            operands = [node.left, node.right]
        else:
            continue
        if any(isinstance(operand, ast.List) for operand in operands):
            raise ValueError(
                "it computes with a list. In a config, lists are limited to levels and options, as"
                " in bs(x, knots=[1, 2])."
            )
