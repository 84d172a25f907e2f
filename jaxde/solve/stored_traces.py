"""Keeping traced programs beside JAX's compiled ones, so that a later process need not trace.

JAX finds a compiled program on disk only after it has traced and lowered the function again.
"""

import contextlib
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxde._problem.tracing import is_traced_function
from jaxde.solve.lowered import Lowered, is_supported
from jaxde.solve.signature import signature

Output = TypeVar("Output")
TRACE_SUFFIX = ".jaxde-trace"


def stored_call(function: Callable[..., Output], fixed: tuple[Any, ...], *args: Any) -> Output:
    """Under `jit`, `function(*fixed, *args)`, from disk if JAX's persistent cache is in use.

    Args:
        function: One of jaxde's own, which closes over nothing.
        fixed: Its arguments that are part of the program.
        *args: Its other arguments, which are pytrees of tracers.
    """
    leaves, structure = jax.tree.flatten(args)
    if (folder := _folder()) is None:
        return function(*fixed, *args)
    if (name := signature((function, fixed, structure, list(map(jax.typeof, leaves))))) is None:
        return function(*fixed, *args)
    path = folder / (name + TRACE_SUFFIX)
    lowered = _read(path)
    if lowered is None:
        lowered = Lowered.of(lambda *a: function(*fixed, *jax.tree.unflatten(structure, a)), leaves)
        if not _depends_on_other_shapes(args):
            _write(path, lowered)
    # The first process calls it as later ones will, so that they find what it has compiled.
    return lowered(*leaves)


def _folder() -> Path | None:
    """JAX's cache if it is a local folder. An accelerator's time goes to compiling anyway."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    is_plain = not settings["jax_disable_jit"] and jax.sharding.get_abstract_mesh().empty
    if not folder or "://" in str(folder) or not is_plain or jax.default_backend() != "cpu":
        return None
    return Path(folder) if is_supported() else None


def _depends_on_other_shapes(args: Any) -> bool:
    """Whether a user's function has been traced for shapes that the signature does not cover."""
    functions = filter(is_traced_function, jax.tree.leaves(args, is_leaf=is_traced_function))
    return any(function.func.trace.program.other_uses for function in functions)


def _read(path: Path) -> Lowered | None:
    """The stored program, or None if it is missing or damaged."""
    try:
        return pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        return None


def _write(path: Path, lowered: Lowered) -> None:
    """Other processes see the whole file or none. A folder that is read-only is no error."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=path.suffix, delete=False) as file:
            file.write(zlib.compress(pickle.dumps(lowered)))
        os.replace(file.name, path)
