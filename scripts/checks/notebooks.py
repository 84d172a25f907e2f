"""Execute the notebooks, failing on any error. With --save, store their outputs."""

import argparse
import time
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(NOTEBOOKS.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    options = parser.parse_args()
    for path in options.paths:
        notebook, began = nbformat.read(path, as_version=4), time.monotonic()
        nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
        print(f"{path.name}: {time.monotonic() - began:.0f} s")
        if options.save:
            # Progress bars and warnings go to stderr, and carry times and local paths.
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
