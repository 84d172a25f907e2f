import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxde._core.text import file_names, read_text

TEXT = "runs = 30\nname = 'Müller'\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.toml"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_byte_order_mark_and_line_ends_leave_the_same_text(path, encoding, newline):
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("data", "line"),
    [
        (TEXT.encode("cp1252"), 2),
        (TEXT.encode("utf-16"), 1),
        ("runs = 30".encode("utf-16-le"), 1),
        (b"PK\x03\x04\x14\0\xa7\x8c", 1),
    ],
    ids=["code page", "UTF-16", "UTF-16 without a mark", "workbook"],
)
def test_what_is_not_utf8_is_refused_with_the_remedy(path, data, line):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=rf"study\.toml, line {line}: .* Save the file as UTF-8"):
        read_text(path)


def test_file_names_avoid_paths_devices_and_clashes_of_case():
    names = ["../x", "CODE", "CoDE", "nul", "中", "Müller"]
    assert file_names(names) == ["x", "CODE", "CoDE-2", "nul-2", "unnamed", "Muller"]


@given(st.lists(st.text("aA2-_./\\: é中\0", max_size=4)))
def test_file_names_are_plain_and_distinct(names):
    result = file_names(names)
    assert len({name.lower() for name in result}) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9][\w-]{0,70}", name, re.ASCII) for name in result)
