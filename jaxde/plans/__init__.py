"""Algorithms made from algorithms. Each is a table of stages, which one scheduler runs."""

from jaxde.plans.auto import Auto
from jaxde.plans.chain import Chain
from jaxde.plans.restart import Restart

__all__ = ["Auto", "Chain", "Restart"]
