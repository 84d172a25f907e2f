"""Keeping the work done so far when Ctrl-C or an exception ends it."""

import contextlib
import signal
import threading
from collections.abc import Iterator


def attach_partial_result(error: BaseException, result: object, summary: str) -> None:
    """Set `error.partial_result`, and say so in the traceback. `summary` is one sentence."""
    # An exception of the user's may be frozen, and must still reach the caller as it is.
    with contextlib.suppress(AttributeError):
        error.partial_result = result  # type: ignore[attr-defined]
        if result is not None:
            error.add_note(f"{summary} The run so far is this exception's partial_result.")


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short block that must not be left half done."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(handler := signal.getsignal(signal.SIGINT))):
        yield
        return
    presses = []
    signal.signal(signal.SIGINT, lambda *arguments: presses.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if presses:
        handler(*presses[0])


@contextlib.contextmanager
def passing_on_ctrl_c() -> Iterator[None]:
    """Raise Ctrl-C as itself. In a callback, JAX turns it into the text of another error."""
    try:
        yield
    except Exception as error:
        if "\nKeyboardInterrupt:" in str(error):
            raise KeyboardInterrupt from None
        raise
