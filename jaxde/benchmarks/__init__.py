"""Benchmark suites, equal to their official code, and transforms for any problem."""

from jaxde.benchmarks._registry import catalog, get, pareto_front, peak_ratio, suite
from jaxde.benchmarks._suite import Entry
from jaxde.benchmarks._transforms import noisy, rotated, shifted, with_bounds

__all__ = [
    "Entry",
    "catalog",
    "get",
    "noisy",
    "pareto_front",
    "peak_ratio",
    "rotated",
    "shifted",
    "suite",
    "with_bounds",
]
