"""No package imports another's private names. import-linter checks the layers and the cycles."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxde"
SHARED = {"_core", "_jax", "_problem", "_version"}


def imports(source: str) -> list[str]:
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def private_imports(source: str, package: str) -> list[str]:
    """The private names of jaxde's other packages that some code imports."""

    def is_private(name: str) -> bool:
        root, *path = name.split(".")
        if root != "jaxde" or not path or path[0] == package:
            return False
        steps = path[1:] if path[0] in SHARED else path
        return any(step.startswith("_") and not step.endswith("__") for step in steps)

    return list(filter(is_private, imports(source)))


def test_no_package_imports_the_private_names_of_another():
    found = {
        str(path.relative_to(PACKAGE)): names
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
        and (names := private_imports(path.read_text("utf-8"), path.relative_to(PACKAGE).parts[0]))
    }
    assert not found


def files_that_import(pattern: str) -> set[Path]:
    return {
        path
        for path in PACKAGE.rglob("*.py")
        if any(re.match(pattern, name) for name in imports(path.read_text("utf-8")))
    }


def test_only_one_package_imports_the_unstable_interfaces_of_jax():
    found = files_that_import(r"jax\.(extend|interpreters)\b")
    assert {path.parent for path in found} == {PACKAGE / "_jax"}


def test_nothing_imports_the_private_interfaces_of_jax():
    assert not files_that_import(r"jax\.(.*\.)?_[a-z]|jax\.lib\b|jaxlib\.")


@pytest.mark.parametrize(
    ("line", "is_private"),
    [
        ("from jaxde.study import _plan", True),
        ("from jaxde.study._plan import Plan", True),
        ("import jaxde._audit", True),
        ("from jaxde._core.pytree import _flatten", True),
        ("from jaxde._core import checks", False),
        ("from jaxde.papers._sheet import Sheet", False),
        ("from jaxde import __version__", False),
    ],
)
def test_what_counts_as_private(line, is_private):
    assert bool(private_imports(line, "papers")) == is_private
