"""Time jaxde beside other libraries, in float64, on whatever device JAX finds.

    python scripts/speed [PART ...]

It prints Markdown tables. `pip install ".[bench]"` brings the peers.
"""

import argparse
import contextlib
import itertools
import os
import platform
from collections.abc import Iterable
from importlib import metadata

# The peers and the new processes need room on a GPU too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import anatomy
import constraints
import fresh
import jax
import python_loops
import race
import whole_job
from contenders import PEERS
from workloads import WORKLOADS

PARTS = [f"W{number}" for number in range(1, 10)]
PARTS += ["host", "fits", "first-call", "new-problem", "study", "import", "scaling"]
PARTS += ["anatomy", "retiring", "constraints"]
METHODS = ["evosax", "de", "lshade", "jso", "lsrtde", "auto"]


def describe_machine() -> str:
    host = f"{race.cores()} cores of {race.processor()}"
    versions = [f"Python {platform.python_version()}"]
    peers = ("evosax", "mutax", "scipy", "pygmo", "minionpy", "fcmaes", "cma", "evox", "torch")
    for name in ("jax", *peers):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    devices = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
    return f"{host}; JAX devices: {devices}; {', '.join(versions)}"


def print_table(header: str, rows: Iterable[str]) -> None:
    print()
    for row in itertools.chain([header, " | ".join("---" for _ in header.split("|"))], rows):
        print(f"| {row} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {PARTS}; all by default")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument(
        "--methods", nargs="+", help="only these, in the rows that have several: jso, auto, ..."
    )
    parser.add_argument("--functions", nargs="+", help="only these, such as cec2017/f5")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--full",
        action="store_true",
        help="slow peers make every generation and run, and first calls have the default budget",
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {PARTS}")
    parts, repeats = options.parts or PARTS, options.repeats
    jax.config.update("jax_enable_x64", True)

    # These come first, since a TPU serves one process at a time.
    if "first-call" in parts:
        rows = fresh.first_call(options.methods or METHODS, repeats, options.full)
        print_table(fresh.FIRST_CALL_HEADER, rows)
    if "new-problem" in parts:
        rows = whole_job.new_problem(options.methods or ["de", "jso", "cmaes", "auto"], repeats)
        print_table(whole_job.NEW_PROBLEM_HEADER, rows)
    if "study" in parts:
        print_table(whole_job.STUDY_HEADER, whole_job.study(options.functions, options.full))
    if "constraints" in parts:
        rows = constraints.first_calls(options.methods or ["de", "auto"], repeats)
        print_table(constraints.HEADER, rows)
    if "import" in parts:
        print_table(fresh.FIRST_CALL_HEADER, fresh.import_time())
    if "fits" in parts:
        print_table(python_loops.FITS_HEADER, python_loops.fits(repeats))
    if "scaling" in parts:
        print_table(fresh.SCALING_HEADER, fresh.scaling(repeats))
    races = [
        race.race(work, options.peers, repeats, options.full)
        for work in WORKLOADS
        if work.name in parts
        and work.method in (options.methods or [work.method])
        and work.function in (options.functions or [work.function])
    ]
    if "W7" in parts:
        races.append(race.stragglers(repeats))
    if races:
        print_table(race.HEADER, itertools.chain(*races))
    if "host" in parts:
        print_table(python_loops.HOST_HEADER, python_loops.host(repeats))
    if "anatomy" in parts:
        print_table(anatomy.HEADER, anatomy.anatomy())
    if "retiring" in parts:
        print_table(anatomy.RETIRING_HEADER, anatomy.retiring())
    print(f"\n{describe_machine()}")


if __name__ == "__main__":
    main()
