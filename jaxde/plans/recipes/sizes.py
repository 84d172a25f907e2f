"""Population sizes that similar budgets share, so that they share compiled programs too."""

import math


def rounded(size: float) -> int:
    """The nearest of 4, 6, 8, 12, 16, 24, ..."""
    halves = max(round(2 * math.log2(size)), 4)
    return (2 + halves % 2) * 2 ** (halves // 2 - 1)
