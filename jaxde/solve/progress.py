"""The progress bar, and whether anyone is there to see it."""

import contextlib
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator

# A bar that nobody asked for appears only after this many seconds.
_DELAY = 3.0
_SECONDS_BETWEEN_DRAWS, _STEPS = 0.25, 1000
# Reading the best value waits for the device, so it may take only this share of the time.
_SHARE_FOR_LABELS = 0.02
# An objective may itself call `minimize`, and two bars would overwrite each other.
_the_line = threading.Lock()


class Progress:
    """What a bar shows. A thread draws it, so its clock runs during a long evaluation too.

    Attributes:
        spent: Gives the share of the work that is done. That thread calls it.
        label: The text behind the bar.
    """

    def __init__(self, is_shown: bool = False) -> None:
        self.spent: Callable[[], float] = lambda: 0.0
        self.label, self.is_shown = "", is_shown
        self._label_due = time.monotonic() + _SECONDS_BETWEEN_DRAWS

    def relabel(self, label: Callable[[], str], at_once: bool) -> None:
        """Take a new label, unless the last one is recent."""
        if (began := time.monotonic()) >= self._label_due or at_once:
            self.label, now = label(), time.monotonic()
            self._label_due = now + max(_SECONDS_BETWEEN_DRAWS, (now - began) / _SHARE_FOR_LABELS)


@contextlib.contextmanager
def shown_progress(wanted: bool | None, time_limit: float) -> Iterator[Progress]:
    """Show a bar during this block. If `wanted` is None, it is only for a person who waits."""
    with contextlib.ExitStack() as stack:
        if wanted is None and _is_watched() and _the_line.acquire(blocking=False):
            stack.callback(_the_line.release)
        elif not wanted:
            yield Progress()
            return
        progress, ended = Progress(is_shown=True), threading.Event()
        given = progress, ended, bool(wanted), time_limit, time.monotonic()
        thread = threading.Thread(target=_draw, args=given, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(ended.set)
        yield progress


def _is_watched() -> bool:
    """Whether the error stream is a terminal or a notebook, and this is not one worker of many."""
    if (
        threading.current_thread() is not threading.main_thread()
        or multiprocessing.parent_process()
    ):
        return False
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False


def _draw(
    progress: Progress, ended: threading.Event, is_asked_for: bool, time_limit: float, began: float
) -> None:
    if not is_asked_for and ended.wait(_DELAY):
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {desc}"
    with tqdm(total=_STEPS, bar_format=layout, leave=is_asked_for, dynamic_ncols=True) as bar:
        while True:
            is_last, elapsed = ended.is_set(), time.monotonic() - began
            share = min(max(progress.spent(), elapsed / max(time_limit, 1e-9)), 1)
            left = tqdm.format_interval(elapsed * (1 - share) / share) if share > 0 else "?"
            bar.n = round(_STEPS * share)
            bar.set_description_str(f"{tqdm.format_interval(elapsed)}<{left}{progress.label}")
            if is_last:
                return
            ended.wait(_SECONDS_BETWEEN_DRAWS)
