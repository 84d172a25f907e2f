"""Compare the benchmark suites with values computed by their official code.

    python scripts/checks/suites.py FOLDER [SUITE ...]

FOLDER holds SUITE*.npz files with the arrays f{n}_d{D}_x (points, one a row) and f{n}_d{D}_y (their
values, bias included and noise off). The exit status is 1 if any value is out of tolerance.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxde import benchmarks

# As |difference| / max(1, |value|). The CEC-2008 shifts of the `cec` extra have only 9 digits.
TOLERANCES = {"bbob": 1e-9, "cec2005": 1e-9, "cec2008": 1e-7, "cec2017": 1e-9}


def check_file(path: Path, suite: str) -> bool:
    """Print each failure and a summary, and return whether every value agrees."""
    errors, slowest = {}, 0.0
    with np.load(path) as archive:
        for number, dim in re.findall(r"f(\d+)_d(\d+)_x", " ".join(archive.files)):
            label = f"f{number}_d{dim}"
            start = time.perf_counter()
            problem = benchmarks.get(f"{suite}/f{number}", int(dim))
            slowest = max(slowest, time.perf_counter() - start)
            expected = archive[f"{label}_y"]
            difference = np.abs(np.asarray(problem(archive[f"{label}_x"])) - expected)
            errors[label] = np.nan_to_num(difference / np.maximum(1, np.abs(expected)), nan=np.inf)
    if not errors:
        sys.exit(f"{path} holds no array with a name like f1_d10_x.")
    failed = [label for label, error in errors.items() if error.max() > TOLERANCES[suite]]
    for label in failed:
        print(f"FAIL {suite} {label}:", " ".join(f"{error:.0e}" for error in errors[label]))
    worst = max(errors, key=lambda label: errors[label].max())
    print(
        f"{path.name}: {len(errors) - len(failed)} of {len(errors)} within {TOLERANCES[suite]:g}; "
        f"worst {errors[worst].max():.1e} ({worst}); slowest build {slowest:.1f} s"
    )
    return not failed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("suites", nargs="*", help=f"default: {' '.join(TOLERANCES)}")
    options = parser.parse_args()
    files = []
    for suite in options.suites or TOLERANCES:
        if suite not in TOLERANCES:
            parser.error(f"a suite is one of {', '.join(TOLERANCES)}, not {suite!r}")
        paths = sorted(options.folder.glob(f"{suite}*.npz"))
        if not paths:
            parser.error(f"{options.folder} has no {suite}*.npz")
        files += [(path, suite) for path in paths]
    jax.config.update("jax_enable_x64", True)
    failures = sum(not check_file(path, suite) for path, suite in files)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
