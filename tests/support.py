"""Objectives and probes that several test files share."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

ROOT = Path(__file__).parents[1]


def sphere(x):
    return jnp.sum(x**2)


def box(dim):
    return [(-5, 5)] * dim


def assert_holds(state, stored):
    """A state has every array of a file, whatever a migration has added."""
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator="."): array
        for path, array in jax.tree.leaves_with_path(state)
    }
    for name in set(stored) - {"format_version", "planned_evals", "origin"}:
        np.testing.assert_array_equal(arrays[name], stored[name], strict=True)


class Recorder:
    """A NumPy function that keeps every point and value; `.objective` is its host objective."""

    def __init__(self, function=lambda x: np.sum(x**2)):
        self.function, self.points, self.values = function, [], []
        self.objective = jaxde.host_objective(self)

    def __call__(self, x):
        self.points.append(x)
        self.values.append(self.function(x))
        return self.values[-1]


@contextlib.contextmanager
def compilations():
    """Collect the names of the programs that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(code, **environment):
    """Run code in a new interpreter and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
