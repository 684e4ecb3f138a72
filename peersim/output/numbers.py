"""How numbers are written in tables and notes."""

import math
from collections.abc import Collection, Sequence


def number(value: float | None, decimals: int = 3) -> str:
    """Write a figure. One that is absent is blank, and one that is undefined is n/a."""
    if value is None:
        return ""
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:.2e}" if abs(value) >= 1e6 else f"{value:z.{decimals}f}"


def decimals_showing(value: float, digits: int) -> int:
    """Return how many decimals show `digits` significant digits of a positive `value`."""
    return digits - 1 - math.floor(math.log10(value))


def percent(share: float) -> str:
    """Write a share as a percentage, never rounding a positive one to zero."""
    decimals = max(1, decimals_showing(100 * share, 1)) if share > 0 else 1
    return f"{share:.{decimals}%}"


def counted(counts: Collection[int], noun: str) -> str:
    """Write a count, or the range of several, before `noun` in the singular or the plural."""
    low = min(counts)
    high = max(counts)
    amount = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return f"{amount} {noun}{'' if high == 1 else 's'}"


def some_of(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
