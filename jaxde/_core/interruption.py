"""Keeping the work done so far when Ctrl-C or an exception ends it."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


def attach_partial_result(error: BaseException, result: object, summary: str) -> None:
    """Set `error.partial_result`, and say so in the traceback. `summary` is one sentence."""
    # An exception of the user's may be frozen, and must still reach the caller as it is.
    with contextlib.suppress(AttributeError):
        error.partial_result = result  # type: ignore[attr-defined]
        if result is not None:
            error.add_note(f"{summary} The run so far is this exception's partial_result.")


class _Gate:
    """A handler of Ctrl-C that passes it on to another, or keeps it while it is closed."""

    def __init__(self, handler: Any) -> None:
        self.handler, self.is_closed = handler, False
        self.presses: list[tuple[Any, ...]] = []

    def __call__(self, *arguments: Any) -> None:
        if self.is_closed:
            self.presses.append(arguments)
        else:
            self.handler(*arguments)


# Only the main thread gets Ctrl-C, so only it ever has a gate.
_this_thread = threading.local()


@contextlib.contextmanager
def gated() -> Iterator[_Gate | None]:
    """Make `uninterrupted` cheap within this block, since changing a signal's handler is slow."""
    gate = getattr(_this_thread, "gate", None)
    is_main = threading.current_thread() is threading.main_thread()
    if gate or not (is_main and callable(handler := signal.getsignal(signal.SIGINT))):
        yield gate
        return
    try:
        _this_thread.gate = gate = _Gate(handler)
        signal.signal(signal.SIGINT, gate)
        yield gate
    finally:
        _this_thread.gate = None
        # The user's function may have set a handler of its own meanwhile.
        if (latest := signal.signal(signal.SIGINT, handler)) not in (gate, None):
            signal.signal(signal.SIGINT, latest)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short block that must not be left half done."""
    with gated() as gate:
        if gate is None or gate.is_closed:
            yield
            return
        gate.is_closed = True
        try:
            yield
        finally:
            gate.is_closed, presses, gate.presses = False, gate.presses, []
    if presses:
        gate.handler(*presses[0])


@contextlib.contextmanager
def passing_on_ctrl_c() -> Iterator[None]:
    """Raise Ctrl-C as itself. In a callback, JAX turns it into the text of another error."""
    try:
        yield
    except Exception as error:
        if "\nKeyboardInterrupt:" in str(error):
            raise KeyboardInterrupt from None
        raise
