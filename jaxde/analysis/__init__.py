"""Statistics, plots, tables and reports, as functions on pandas DataFrames of runs."""

from jaxde.analysis import style
from jaxde.analysis._runs import score_runs, select_problem
from jaxde.analysis.comparisons import compare, mean_chance, signed_rank, spearman, win_tie_loss
from jaxde.analysis.csv_input import read_csv
from jaxde.analysis.fits import plot_fit
from jaxde.analysis.fronts import hypervolume, igd_plus, plot_front
from jaxde.analysis.iohprofiler import export_iohprofiler
from jaxde.analysis.landscape import plot_landscape
from jaxde.analysis.metrics import bootstrap, summarize
from jaxde.analysis.minima import plot_minima
from jaxde.analysis.plots import (
    plot_boxes,
    plot_convergence,
    plot_critical_difference,
    plot_ecdf,
    plot_heatmap,
)
from jaxde.analysis.ranking import Ranking, friedman, posthoc
from jaxde.analysis.report import write_report
from jaxde.analysis.tables import format_table, results_table

__all__ = [
    "Ranking",
    "bootstrap",
    "compare",
    "export_iohprofiler",
    "format_table",
    "friedman",
    "hypervolume",
    "igd_plus",
    "mean_chance",
    "plot_boxes",
    "plot_convergence",
    "plot_critical_difference",
    "plot_ecdf",
    "plot_fit",
    "plot_front",
    "plot_heatmap",
    "plot_landscape",
    "plot_minima",
    "posthoc",
    "read_csv",
    "results_table",
    "score_runs",
    "select_problem",
    "signed_rank",
    "spearman",
    "style",
    "summarize",
    "win_tie_loss",
    "write_report",
]
