"""Running cases in processes of their own, so that one that crashes or hangs costs no other."""

import contextlib
import dataclasses
import json
import math
import multiprocessing
import os
import signal
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from pathlib import Path

import jax

# Importing these starts no backend, so each case can begin as a copy of one process that has them.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["parts"])
# The seconds that a part keeps for stopping its cases and writing their results.
_MARGIN = 5


class SkippedError(Exception):
    """The machine lacks something that a case needs."""


@dataclasses.dataclass(frozen=True)
class Case:
    """A check or a timing: `function(*args)`, called in a new process and an empty folder.

    The function returns a sentence or a dict of figures, and fails by raising an exception.

    Attributes:
        dtype: JAX's x64 setting is on for "float64".
        device: With "cpu" the process does not see the GPU, and with None jaxde may choose.
        labels: They go into the record, where they tell the report what was timed.
    """

    name: str
    function: Callable[..., str | dict]
    args: tuple = ()
    dtype: str = "float64"
    device: str | None = "gpu"
    labels: dict = dataclasses.field(default_factory=dict)

    def record(self, status: str, detail: str, seconds: float = 0, **more: object) -> dict:
        outcome = {"status": status, "detail": detail, "seconds": round(seconds, 1)}
        return {"name": self.name, "dtype": self.dtype} | self.labels | outcome | more


def require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def run_cases(cases: Sequence[Case], seconds: float, at_once: int) -> Iterator[tuple[dict, str]]:
    """Yield the record and the output of each case as it ends. All have ended after `seconds`."""
    end = time.monotonic() + seconds - min(_MARGIN, seconds / 10)
    waiting, running = list(cases), []
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                case, left = waiting.pop(0), end - time.monotonic()
                if left <= 0:
                    yield case.record("failed", "The part's time ran out before it began."), ""
                else:
                    # A case that hangs must leave time for those behind it.
                    blocks = waiting and at_once == 1
                    running.append(_Running(case, min(left, seconds / 2) if blocks else left))
            if running:
                soonest = min(each.deadline for each in running) - time.monotonic()
                wait([each.process.sentinel for each in running], max(soonest, 0))
            for each in [each for each in running if each.is_over]:
                running.remove(each)
                yield each.finish()
    finally:
        for each in running:
            each.finish()


class _Running:
    def __init__(self, case: Case, seconds: float) -> None:
        self.case, self.began = case, time.monotonic()
        self.deadline = self.began + seconds
        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.process = _PROCESSES.Process(target=_work, args=(case, self.scratch.name, seconds))
        self.process.start()

    @property
    def is_over(self) -> bool:
        return not self.process.is_alive() or time.monotonic() >= self.deadline

    def finish(self) -> tuple[dict, str]:
        """Stop the process and whatever it has started, and read what it has left."""
        code, seconds = self.process.exitcode, time.monotonic() - self.began
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.join(1)
        with self.scratch as folder:
            answer, log = Path(folder, "answer"), Path(folder, "log")
            if answer.exists():
                outcome = json.loads(answer.read_text())
            elif code is None:
                outcome = {"status": "failed", "detail": f"It was stopped after {seconds:.0f} s."}
            else:
                outcome = {"status": "failed", "detail": f"Its process died with status {code}."}
            output = log.read_text(errors="replace") if log.exists() else ""
        return self.case.record(seconds=seconds, **outcome), output


def _work(case: Case, folder: str, seconds: float) -> None:
    os.setpgid(0, 0)
    # This ends the case even if the command itself has been killed.
    signal.alarm(math.ceil(seconds) + _MARGIN)
    os.chdir(folder)
    log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
    jax.config.update("jax_enable_x64", case.dtype == "float64")
    if case.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif jax.config.jax_platforms != "cpu":
        jax.config.update("jax_default_device", case.device)
    try:
        found = case.function(*case.args)
        outcome = {"status": "ok", "detail": ""}
        outcome["detail" if isinstance(found, str) else "figures"] = found
    except SkippedError as error:
        outcome = {"status": "skipped", "detail": f"Skipped because {error}"}
    except Exception as error:
        traceback.print_exc()
        kind = "" if type(error) is AssertionError else f"{type(error).__name__}: "
        outcome = {"status": "failed", "detail": kind + " ".join(str(error).split())[:400]}
    draft = Path(folder, "draft")
    draft.write_text(json.dumps(outcome))
    draft.rename(draft.with_name("answer"))
