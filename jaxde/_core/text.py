"""Text in and out of files: reading what people save, and names that are safe in a path."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a UTF-8 file, with "\\n" line ends and no byte-order mark."""
    text = Path(path).read_text("utf-8-sig", errors="surrogateescape")
    # A byte that is not UTF-8 has become a surrogate, and no text holds a zero.
    if fault := re.search("[\0\udc80-\udcff]", text):
        line = text.count("\n", 0, fault.start()) + 1
        raise ValueError(
            f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8, which a "
            'spreadsheet calls "CSV UTF-8".'
        )
    return text


def file_names(names: Iterable[str]) -> list[str]:
    """Return a portable file name for each name, distinct even where letter case is ignored."""
    taken = {"con", "prn", "aux", "nul"} | {f"{p}{n}" for p in ("com", "lpt") for n in range(10)}
    result = []
    for name in names:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")[:60] or "unnamed"
        candidate, copy = stem, 1
        while candidate.lower() in taken:
            copy += 1
            candidate = f"{stem}-{copy}"
        taken.add(candidate.lower())
        result.append(candidate)
    return result
