"""The devices, cores and memory that a run may use."""

import os
from typing import Any

import jax


def usable_devices() -> list[Any]:
    """All local devices, or the one that the user has made the default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def host_device() -> Any:
    """The CPU if the default device is an accelerator and JAX has a CPU too; otherwise None.

    JAX reserves most of a GPU's memory for its first array, and a simulator may need that card.
    """
    if usable_devices()[0].platform == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out.
        return None


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
