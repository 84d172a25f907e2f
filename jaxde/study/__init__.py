"""Studies: grids of problems and algorithms that resume, scale out and load as tables."""

from jaxde.study._input import MAX_CELLS, StudyError
from jaxde.study._kinds import kinds
from jaxde.study._meter import Meter
from jaxde.study._plan import Plan
from jaxde.study._results import Results, load_results, read_manifest
from jaxde.study._study import Study

__all__ = [
    "MAX_CELLS",
    "Meter",
    "Plan",
    "Results",
    "Study",
    "StudyError",
    "kinds",
    "load_results",
    "read_manifest",
]
