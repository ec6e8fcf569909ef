"""Read CDC's NHANES transport files, compressed or not, in any letter case."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
import zlib

import pandas as pd

FILES = {
    "DEMO_J": ["RIDAGEYR"],
    "BMX_J": ["BMXBMI", "BMXHT"],
    "BIOPRO_J": ["LBXSCR", "LBXSCH", "LBXSAL"],
    "ALB_CR_J": ["URXUCR"],
    "UM_J": ["URXUCD", "URXUTL"],
}
SUFFIXES = [".xpt" + packed for packed in ("", ".gz", ".bz2", ".xz", ".zip")] + [".zip"]


class InputError(Exception):
    """A file is missing or unreadable. The message names it."""


def _unzip(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # macOS adds a hidden companion of each file to its archives.
        names = [n for n in archive.namelist() if not n.startswith("__MACOSX")]
        (name,) = (n for n in names if n.lower().endswith(".xpt"))
        return archive.read(name)


# Browsers unpack downloads without renaming them, so the content decides.
_UNPACKERS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"PK": _unzip,
}


def _read(path, columns):
    try:
        content = path.read_bytes()
        for magic, unpack in _UNPACKERS.items():
            if content.startswith(magic):
                content = unpack(content)
        if len(content) % 80:
            raise ValueError("its length is not a whole number of records")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            table = pd.read_sas(io.BytesIO(content), format="xport")
    except (
        OSError,
        EOFError,
        ValueError,
        StopIteration,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} is not a whole SAS transport file: {error}") from None
    absent = [name for name in ["SEQN", *columns] if name not in table]
    if absent:
        raise InputError(f"{path} lacks the columns {', '.join(absent)}.")
    table = table.astype({"SEQN": int}).set_index("SEQN")[columns]
    # pandas reads a stored zero as 5.4e-79.
    return table.mask(table.abs() < 1e-70, 0.0)


def read_adults(folder, more=(), least_age=20):
    """The people aged 20 or more, one row each, with NaN for what was not measured.

    `more` maps further files to their columns.
    """
    files = FILES | dict(more)
    if folder is None:
        raise InputError("Name the folder of CDC's files, or set CAR_NHANES.")
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    present = {path.name.lower(): path for path in sorted(folder.iterdir())}
    paths = {}
    for stem in files:
        names = (stem.lower() + suffix for suffix in SUFFIXES)
        paths[stem] = next((present[name] for name in names if name in present), None)
    missing = [f"{stem}.xpt" for stem, path in paths.items() if path is None]
    if missing:
        raise InputError(
            f"{folder} lacks {', '.join(missing)}. CDC publishes these files under "
            "NHANES 2017-2018. They may be compressed."
        )
    people, *others = (_read(paths[stem], columns) for stem, columns in files.items())
    people = people.join(others)
    return people[people["RIDAGEYR"] >= least_age]
