"""Check jaxde's answers on a GPU, and then time it there, beside the same machine's CPU.

    python scripts/gpu --out DIR [PART ...]

It runs from a checkout, with no install and no network. DIR gets report.md, results.jsonl and
log.txt, which are up to date after every case. The exit status is 1 if any case has failed.
"""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDERS = [str(folder) for folder in (HERE, HERE.parent / "speed", HERE.parents[1])]
sys.path[:0] = FOLDERS
# The cases' processes must find this checkout too, and share the card.
os.environ["PYTHONPATH"] = os.pathsep.join([*FOLDERS, *filter(None, [os.getenv("PYTHONPATH")])])
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import carried  # noqa: E402
import times  # noqa: E402
from cases import Case, run_cases  # noqa: E402
from parts import FULL, TOY, checks, timings  # noqa: E402
from report import Results  # noqa: E402

SECONDS_PER_PART = 480
# Checks mostly compile, so several share the card. Each process keeps some of its memory.
MOST_CHECKS_AT_ONCE = 8


def read_options() -> argparse.Namespace:
    names = [*checks(FULL), *timings(FULL)]
    parser = argparse.ArgumentParser(
        prog="python scripts/gpu",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("results/gpu"), metavar="DIR")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="the cases with this in the name"
    )
    parser.add_argument("--rehearse", action="store_true", help="use toy sizes and the CPU")
    parser.add_argument(
        "--prepare",
        action="store_true",
        help="only fill build/gpu with data and peers, for a machine that has no network",
    )
    parser.add_argument(
        "--limit", type=float, default=SECONDS_PER_PART, metavar="SECONDS", help="for each part"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {names}")
    if not 0 < options.limit < 10**6:
        parser.error(f"--limit must be a positive number of seconds, not {options.limit}")
    return options


def configure(rehearse: bool, scratch: str) -> None:
    """Set what the cases' processes inherit."""
    # A cache would hide the time to compile, and choices that differ between two processes.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = str(rehearse)
    if rehearse:
        os.environ["JAX_PLATFORMS"] = "cpu"
        os.environ["JAX_COMPILATION_CACHE_DIR"] = scratch
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    elif platforms := os.getenv("JAX_PLATFORMS"):
        os.environ["JAX_PLATFORMS"] = ",".join(dict.fromkeys([*platforms.split(","), "cpu"]))


def run(options: argparse.Namespace) -> int:
    sizes = TOY if options.rehearse else FULL
    chosen = {
        part: matching
        for part, cases in (checks(sizes) | timings(sizes)).items()
        if part in (options.parts or [part])
        and (matching := [case for case in cases if options.only in case.name])
    }
    if not chosen:
        sys.exit(f"No case of these parts has {options.only!r} in its name.")
    [(found, log)] = run_cases([Case("machine", times.machine)], 120, 1)
    if found["status"] != "ok":
        sys.exit(f"{log}\nJAX does not start here: {found['detail']}")
    machine = found["figures"] | {"rehearsal": options.rehearse}
    if machine["platform"] == "cpu" and not options.rehearse:
        sys.exit(f"{log}JAX finds no GPU. To try the command on a CPU, add --rehearse.")
    try:
        results = Results(options.out, machine)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot keep the results in {options.out}: {error}")

    failures = 0
    for part, cases in chosen.items():
        is_timed = part in timings(sizes) and not options.rehearse
        share = machine["cores"] if options.rehearse else max(machine["cores"] // 2, 1)
        at_once = 1 if is_timed else min(share, MOST_CHECKS_AT_ONCE)
        results.expect(part, cases)
        for record, log in run_cases(cases, options.limit, at_once):
            results.add({"part": part} | record, log)
            failures += record["status"] == "failed"
            line = "{status:8}{seconds:4.0f} s  {part}: {name}. {detail}"
            print(line.format(part=part, **record), flush=True)
    print(f"\n{results.report()}\nThis report is in {options.out / 'report.md'}.")
    return 1 if failures else 0


def main() -> int:
    options = read_options()
    if options.prepare:
        carried.prepare()
        return 0
    # An exception lets the running cases be stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Terminated."))
    with tempfile.TemporaryDirectory() as scratch:
        configure(options.rehearse, scratch)
        carried.use()
        return run(options)


if __name__ == "__main__":
    sys.exit(main())
