"""What is sent to a Dask worker, and what the worker does with it."""

import contextlib
import dataclasses
import functools
import importlib
import io
import pickle
import sys
import threading
import warnings
from typing import Any, Self

import jax

from jaxde._core.settings import Settings
from jaxde.study import _compute
from jaxde.study._compute import Failure, Outcome
from jaxde.study._importing import modules_beside_study_files, x64_at_import
from jaxde.study._plan import Chunk, Machine

_this_thread = threading.local()


@dataclasses.dataclass(frozen=True)
class Task:
    """A chunk as bytes, which pass through a scheduler that cannot import the user's code."""

    chunk: bytes
    memory_limit: int
    x64_at_import: dict[str, bool]

    @classmethod
    def of(cls, chunk: Chunk, memory_limit: int) -> Self:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if isinstance(value, jax.Array):
                    return _load_array, (pickle.dumps(value),)
                return super().reducer_override(value)

        registered = cloudpickle.list_registry_pickle_by_value()
        names = (modules_beside_study_files - registered) & sys.modules.keys()
        with contextlib.ExitStack() as stack:
            for module in map(sys.modules.get, names):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            Pickler(file := io.BytesIO()).dump(chunk)
        return cls(file.getvalue(), memory_limit, dict(x64_at_import))


def _load_array(pickled: bytes) -> jax.Array:
    """Outside this scope, JAX rounds a float64 array to float32 as it is unpickled."""
    with jax.enable_x64(True):
        return pickle.loads(pickled)


def machine(settings: Settings) -> Machine:
    """This worker's devices. Its cores are left to Dask, which runs several chunks at once."""
    with settings.applied():
        return dataclasses.replace(Machine.here(), cores=1)


def compute(settings: Settings, task: Task) -> tuple[Outcome, list[str]]:
    """Compute a chunk as the process that sent it would, and return its warnings too."""
    _record_warnings()
    messages: list[str] = []
    _this_thread.warnings = messages
    try:
        return _outcome(settings, task), messages
    finally:
        del _this_thread.warnings


@functools.cache
def _record_warnings() -> None:
    """`warnings.catch_warnings` would mix up the warnings of a worker's threads."""
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if hasattr(_this_thread, "warnings") and category is UserWarning:
            _this_thread.warnings.append(str(message))
        else:
            show(message, category, *place)

    warnings.showwarning = record  # type: ignore[assignment]
    warnings.filterwarnings("always", category=UserWarning, module="jaxde")


def _outcome(settings: Settings, task: Task) -> Outcome:
    try:
        with settings.applied():
            for name, x64 in task.x64_at_import.items():
                # If this chunk needs a module that is missing, unpickling it says so.
                with jax.enable_x64(x64), contextlib.suppress(Exception):
                    importlib.import_module(name)
            chunk = pickle.loads(task.chunk)
            return _compute.compute(chunk, task.memory_limit)
    except (Exception, SystemExit) as error:
        return Failure.of(error)
