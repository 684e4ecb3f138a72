"""Parse `outcome ~ terms | pools` into the columns that it uses and the code of each factor."""

from peersim.formula.parsed import Formula, explaining, require_columns

__all__ = ["Formula", "explaining", "require_columns"]
