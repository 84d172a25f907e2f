"""The parts of the command, as lists of cases, at full size and at the size of a rehearsal."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import answers
import suites
import times
from cases import Case
from workloads import WORKLOADS, Workload

from jaxde import benchmarks
from jaxde.algorithms import REGISTRY

DTYPES = ("float32", "float64")
PEERS = ("evosax", "EvoX")


class Sizes(NamedTuple):
    """How much work the cases are.

    Attributes:
        check: The search that checks a named method.
        defaults: Those that check the default, which uses other methods as the dimension grows.
        w1: The workload W1.
        runs: Its three numbers of runs.
        lone: The lone run.
        fits: The method, the number and the budget of the fits.
        study: Those of the study's runs.
        most: How many functions of a suite, and how many initializers, are used. None means all.
    """

    check: answers.Search
    defaults: tuple[answers.Search, ...]
    w1: Workload
    runs: tuple[int, int, int]
    lone: Workload
    fits: Workload
    study: Workload
    most: int | None


_W1 = WORKLOADS[0]
_JSO = next(work for work in WORKLOADS if work.method == "jso")
FULL = Sizes(
    check=answers.Search(dim=6, runs=32, evals=20_000),
    defaults=(answers.Search(10, 16, 100_000, ripple=10), answers.Search(34, 16, 100_000, 10)),
    w1=_W1,
    runs=(30, 1_000, 30_000),
    lone=dataclasses.replace(_W1, method="auto", runs=1, evals=300_000),
    fits=dataclasses.replace(_W1, method="auto", runs=1_000, dim=3, evals=30_000),
    study=dataclasses.replace(_JSO, runs=51),
    most=None,
)
_TOY_W1 = dataclasses.replace(_W1, runs=2, members=20, dim=3, evals=2_020)
TOY = Sizes(
    check=answers.Search(dim=3, runs=4, evals=2_000),
    defaults=(answers.Search(3, 4, 2_000),),
    w1=_TOY_W1,
    runs=(2, 4, 8),
    lone=dataclasses.replace(_TOY_W1, method="auto", runs=1, evals=300),
    # The default under `vmap` would take a quarter of the rehearsal to compile.
    fits=dataclasses.replace(_TOY_W1, evals=4_000),
    study=dataclasses.replace(_JSO, runs=2, dim=10, evals=1_000),
    most=1,
)


def checks(sizes: Sizes) -> dict[str, list[Case]]:
    """The parts that check answers. Slow cases come first, since cases run side by side."""

    def in_both(name: str, function: Callable, *args: object) -> list[Case]:
        return [Case(f"{name}, {dtype}", function, args, dtype) for dtype in DTYPES]

    search, default = sizes.check, sizes.defaults[0]
    methods = []
    for each in sizes.defaults:
        methods += in_both(f"the default in {each.dim} dimensions", answers.method, "auto", each)
    methods += in_both("the default with integers", answers.integers, search)
    for name in REGISTRY:
        check = (answers.front, search) if name == "gde3" else (answers.method, name, search)
        methods += in_both(name, *check)
    names = dict.fromkeys(entry.suite for entry in benchmarks.catalog())
    # The user's products lose digits on a GPU only in float32.
    in_float32 = {
        "the default is the same in two processes": (answers.two_processes, "auto", default),
        "the default resumes": (answers.resuming, "auto", default),
        "a constraint with A @ x": (answers.constraint, search),
        "a fit with A @ x": (answers.fit, search),
        "a host objective": (answers.host, search),
    }
    return {
        "methods": methods,
        "suites": [
            case for name in names for case in in_both(name, suites.check, name, sizes.most)
        ],
        "uses": [
            *(
                Case(f"{name}, float32", function, tuple(args), "float32")
                for name, (function, *args) in in_float32.items()
            ),
            *in_both("shade is the same in two processes", answers.two_processes, "shade", search),
            *in_both("shade resumes", answers.resuming, "shade", search),
            *in_both("a study", answers.study, search),
        ],
    }


def timings(sizes: Sizes) -> dict[str, list[Case]]:
    """The parts that take times. Within each, what the goals need most comes first."""

    def timed(workload: str, contender: str, dtype: str, function: Callable, *args: object) -> Case:
        labels = {"workload": workload, "contender": contender}
        name = f"{workload}, {dtype}, {contender}"
        device = {"CPU": "cpu", "default": None}.get(contender, "gpu")
        return Case(name, function, args, dtype, device, labels)

    def on_both(workload: str, function: Callable, *args: object, dtypes=DTYPES) -> list[Case]:
        return [
            timed(workload, contender, dtype, function, *args)
            for contender in ("GPU", "CPU")
            for dtype in dtypes
        ]

    *usual, wide = (dataclasses.replace(sizes.w1, runs=runs) for runs in sizes.runs)
    w1 = {f"W1 with {work.runs:,} runs": work for work in usual}
    widest = f"W1 with {wide.runs:,} runs"
    return {
        "w1": [
            *(case for name, work in w1.items() for case in on_both(name, times.workload, work)),
            *(
                timed(name, peer, dtype, times.peer, peer, work)
                for peer in PEERS
                for name, work in w1.items()
                for dtype in DTYPES
            ),
        ],
        "wide": [
            *(timed(widest, "GPU", dtype, times.against_memory, wide) for dtype in DTYPES),
            *(timed(widest, "CPU", dtype, times.shortened, wide) for dtype in DTYPES),
        ],
        "grid": on_both("a grid of initializers", times.grid, usual[0], sizes.most),
        "lone": [
            timed("a lone default run", contender, dtype, times.workload, sizes.lone)
            for contender in ("default", "CPU", "GPU")
            for dtype in DTYPES
        ],
        "fits": on_both(f"{sizes.fits.runs:,} fits under vmap", times.fits, sizes.fits),
        **{
            f"cec-{dtype}": on_both(
                "a CEC-2017 study", times.study, sizes.study, sizes.most, dtypes=[dtype]
            )
            for dtype in DTYPES
        },
    }
