"""The replication script's reading of CDC's files."""

import bz2
import gzip
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[1] / "docs" / "scripts" / "nhanes.py"


def run(folder):
    command = [sys.executable, SCRIPT, folder, "--quick", "--out", folder / "out"]
    return subprocess.run(command, capture_output=True, text=True)


def test_missing_files_are_named(tmp_path):
    for name in ("demo_j.XPT", "BMX_J.xpt.gz", "ALB_CR_J.xpt"):
        (tmp_path / name).touch()
    done = run(tmp_path)
    assert done.returncode == 1
    assert "lacks BIOPRO_J.xpt, UM_J.xpt" in done.stderr


@pytest.mark.parametrize("content", [b"", b"<html>" + b" " * 74, b"\x1f\x8b cut short"])
def test_unreadable_files_are_named(tmp_path, content):
    for stem in ("DEMO_J", "BMX_J", "BIOPRO_J", "ALB_CR_J", "UM_J"):
        (tmp_path / f"{stem}.xpt").write_bytes(content)
    assert "DEMO_J.xpt is not a whole SAS transport file" in run(tmp_path).stderr


def test_any_case_and_compression(shared, tmp_path):
    def content(stem):
        return gzip.decompress((shared / "cdc" / f"{stem}.xpt.gz").read_bytes())

    (tmp_path / "DEMO_J.XPT").write_bytes(content("DEMO_J"))
    (tmp_path / "bmx_j.xpt.GZ").write_bytes(gzip.compress(content("BMX_J"), 1))
    (tmp_path / "BioPro_J.xpt.gz").write_bytes(content("BIOPRO_J"))
    (tmp_path / "alb_cr_j.xpt.bz2").write_bytes(bz2.compress(content("ALB_CR_J")))
    with zipfile.ZipFile(tmp_path / "UM_J.zip", "w") as archive:
        archive.writestr("UM_J.XPT", content("UM_J"))
    done = run(tmp_path)
    assert done.returncode == 0, done.stderr
    serum = pd.read_csv(tmp_path / "out" / "nhanes_serum_table1.csv", index_col=0)
    assert serum.loc["albumin", "OLS"].startswith("-0.076")
    assert serum.loc["albumin", "CAR (paper)"].startswith("-0.074")
    assert len(list((tmp_path / "out").glob("*figure1.png"))) == 2
