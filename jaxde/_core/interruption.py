"""Keeping the work done so far on the exception that ends it."""

import contextlib


def attach_partial_result(error: BaseException, result: object, summary: str) -> None:
    """Set `error.partial_result`, and say so in the traceback. `summary` is one sentence."""
    # An exception of the user's may be frozen, and must still reach the caller as it is.
    with contextlib.suppress(AttributeError):
        error.partial_result = result  # type: ignore[attr-defined]
        error.add_note(f"{summary} The run so far is this exception's partial_result.")
