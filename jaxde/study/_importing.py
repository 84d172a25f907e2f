"""The user's functions that a study names as "module:function"."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

import jax

from jaxde._core import checks as check
from jaxde.study._input import StudyError

# Workers on other machines cannot import these, so they are sent by value.
modules_beside_study_files: set[str] = set()
# Whether float64 was on when a study imported each module, so that workers can do the same.
x64_at_import: dict[str, bool] = {}


def imported(key: str, reference: Any, folder: Path) -> Any:
    """Import "module:function", looking beside the study file first. A function is itself."""
    if callable(reference):
        return reference
    parts = re.fullmatch(r"(\w+(?:\.\w+)*?)(?:\.py)?\s*:\s*([\w.]+)", str(reference).strip())
    if not isinstance(reference, str) or parts is None:
        raise StudyError(
            f'{key} must be "module:function", such as "model:loss", not {reference!r}.'
        )
    module_name, path = parts.groups()
    is_new = module_name not in sys.modules
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        found = importlib.import_module(module_name)
    except Exception as error:
        raise StudyError(
            f"Importing {module_name} failed with {type(error).__name__}: {error}. "
            f"Modules are looked for in {folder}, then on Python's path."
        ) from error
    finally:
        sys.path.remove(str(folder))
    beside = folder / f"{module_name}.py"
    if beside.exists():
        if Path(getattr(found, "__file__", None) or "").resolve() != beside.resolve():
            raise StudyError(f"Another module is called {module_name} already. Rename {beside}.")
        modules_beside_study_files.add(module_name)
    elif is_new:
        x64_at_import[module_name] = jax.config.values["jax_enable_x64"]
    for name in path.split("."):
        if not hasattr(found, name):
            raise StudyError(f"{module_name} has no {name!r}.{check.suggestion(name, dir(found))}")
        found = getattr(found, name)
    if not callable(found):
        wanted = "a function or a Problem" if key == "objective" else "a function"
        raise StudyError(f"{reference} must be {wanted}, not {type(found).__name__}.")
    return found
