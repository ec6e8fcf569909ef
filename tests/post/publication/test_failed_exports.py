"""An export that fails leaves the old file as it was, and one that appends keeps it."""

import gzip
import io
import os
from operator import attrgetter

import pandas as pd
import pytest

import car_statsmodels as car

from ...helpers import two_step

NOTE = "A long note on this row. " * 6
TEXTS = ["to_csv", "to_latex", "to_html", "to_string"]
STYLED = ["style.to_latex", "style.to_html", "style.to_string"]
SHEETS = ["to_excel", "style.to_excel"]
COLUMN = [f"Note.to_{x}" for x in ("csv", "latex", "string", "markdown", "excel")]


@pytest.fixture
def table(people):
    return car.format_table(two_step(people).fit().tidy()).assign(Note="β")


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "table.xlsx").write_text("Mine")
    return path


def is_kept(path):
    return path.read_bytes() == b"Mine" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("writer", [*TEXTS, *STYLED, *SHEETS, *COLUMN, "to_markdown"])
def test_a_full_disk(table, old, writer, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patched, pytest.raises(OSError, match="No space"):
        patched.setattr(os, "fsync", full)
        attrgetter(writer)(table)(old)
    assert is_kept(old)
    attrgetter(writer)(table)(str(old))
    assert not old.read_bytes().startswith(b"Mine")
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("writer", TEXTS + STYLED)
def test_text_that_the_encoding_lacks(table, old, writer):
    with pytest.raises(UnicodeEncodeError):
        attrgetter(writer)(table.assign(Note="鉛"))(old, encoding="cp1252")
    assert is_kept(old)


@pytest.mark.parametrize("writer", SHEETS)
def test_a_name_that_no_sheet_can_have(table, old, writer):
    with pytest.raises((ValueError, IndexError)):
        attrgetter(writer)(table)(old, sheet_name="Cd/Cr")
    assert is_kept(old)


@pytest.mark.parametrize("writer", ["to_markdown", "to_csv"])
@pytest.mark.parametrize("note", ["short", NOTE])
def test_appending(table, old, writer, note):
    write = getattr(table.assign(Note=note), writer)
    with pytest.raises(FileExistsError, match="table.xlsx"):
        write(old, mode="x")
    write(old, mode="a")
    assert old.read_bytes().decode() == "Mine" + write()


def test_a_failed_append_adds_nothing(table, old):
    with pytest.raises(UnicodeEncodeError):
        table.to_csv(old, mode="a", encoding="cp1252")
    assert is_kept(old)


@pytest.mark.parametrize("locked, cause", [(True, "file is"), (False, "folder is")])
def test_nothing_read_only_is_written_to(table, old, monkeypatch, locked, cause):
    monkeypatch.setattr(os, "access", lambda path, mode: (path == old) != locked)
    with pytest.raises(PermissionError, match=f"{cause} read-only"):
        table.to_csv(old)
    assert is_kept(old)


def test_a_suffix_still_chooses_the_format(table, tmp_path):
    table.to_csv(tmp_path / "table.csv.gz")
    packed = (tmp_path / "table.csv.gz").read_bytes()
    assert gzip.decompress(packed).decode() == table.to_csv()


def test_what_is_open_stays_the_callers(table, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        table.to_excel(book, sheet_name="a")
        table.style.to_excel(book, sheet_name="b")
    assert list(pd.read_excel(path, sheet_name=None)) == ["a", "b"]
    table.to_markdown(file := io.StringIO())
    assert file.getvalue() == table.to_markdown()
    assert table.to_csv(os.devnull) is None


def test_appending_keeps_what_others_write_to_the_file(tmp_path):
    frame = pd.DataFrame({"estimate": [1.0], "conf_low": [0.5], "conf_high": [1.5]})
    table, path = car.format_table(frame, ratio=False), tmp_path / "report.md"
    with path.open("a") as file:
        file.write("Before\n")
        file.flush()
        table.to_csv(path, mode="a")
        file.write("After")
    assert path.read_text() == f"Before\n{table.to_csv()}After"
