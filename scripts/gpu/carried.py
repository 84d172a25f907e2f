"""The folder build/gpu, which brings data and peers to a machine that has no network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from jaxde.benchmarks import _cec_data

FOLDER = Path(__file__).resolve().parents[2] / "build" / "gpu"
REFERENCES, CEC_DATA, PACKAGES = FOLDER / "references.npz", FOLDER / "cec", FOLDER / "packages"
ADVICE = "Run `python scripts/gpu --prepare` where there is a network, and bring build/gpu along."
# These are small and pure Python. Flax and PyTorch, which they need, must be on the machine.
_PEERS = ("evosax>=0.3,<0.4", "dotmap", "evox")


def prepare() -> None:
    """Fill the folder from the packages of the `test` extra, and from the package index."""
    import suites

    try:
        references = suites.references()
    except (ImportError, suites.SkippedError) as error:
        sys.exit(f'Preparing needs `pip install ".[test]"`: {error.__cause__ or error}')
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(REFERENCES, **references)
    for suite in ("cec2005", "cec2008", "cec2017", "cec2022", "niching"):
        source = next(filter(Path.is_dir, _cec_data.package_folders(suite)))
        code = shutil.ignore_patterns("*.py", "__pycache__")
        shutil.copytree(source, CEC_DATA / suite, ignore=code, dirs_exist_ok=True)
    options = ["--quiet", "--no-deps", "--no-compile", "--upgrade", "--target", PACKAGES]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, *_PEERS], check=True)
    size = sum(path.stat().st_size for path in FOLDER.rglob("*") if path.is_file())
    print(f"build/gpu is ready, with {size / 1e6:.0f} MB. Git ignores it.")


def use() -> None:
    """Let this process and those that it starts fall back on what the folder holds."""
    if CEC_DATA.is_dir():
        os.environ.setdefault(_cec_data.VARIABLE, str(CEC_DATA))
    sys.path.append(str(PACKAGES))
