"""Small files that declare huge contents are refused in little memory."""

import os
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import tifffile
from support.small_cases import TABLES, refusal

from parcpm._case.document import to_toml
from parcpm._case.load import read_case

CAPPED = """
import resource, sys
from parcpm._case.load import read_case
from parcpm import InputError
import h5py, openpyxl, tifffile
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 250 * 2**20,) * 2)
for path in sys.argv[1:]:
    try:
        outcome = read_case(path).experiments[0].readings.values.shape
    except InputError as error:
        outcome = error
    print(outcome)
"""


def sparse(path, size):
    path.write_bytes(b"t,s1\n" + b"1,2\n" * 2000)
    os.truncate(path, size)


def workbook(path, rows):
    openpyxl.Workbook().save(path.with_name("plain.xlsx"))
    with (
        zipfile.ZipFile(path.with_name("plain.xlsx")) as plain,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name in plain.namelist():
            before, found, after = plain.read(name).partition(b"</sheetData>")
            with archive.open(name, "w") as part:
                part.writelines([before, *(rows if found else ()), found, after])


def hdf5(path, shape, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("T", shape, "f4", chunks=chunks)


def npy(path, shape):
    np.lib.format.open_memmap(path, "w+", "f4", shape)


def tiff(path):
    tifffile.imwrite(path, np.zeros((8, 8), "f4"), metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(60_000)


FILES = {
    "bytes.csv": (lambda path: sparse(path, 2**32), "limit is 512 MiB"),
    "line.csv": (lambda path: path.write_bytes(b"1," * 3_000_000), "longer than the limit"),
    "columns.csv": (lambda path: path.write_bytes(b"1 " * 200_000), "100,000 columns"),
    "rows.csv": (lambda path: path.write_bytes(b"1\n" * 5_100_000), "5,000,000 rows"),
    "size.xlsx": (lambda path: workbook(path, [b" " * 2**20] * 260), "unpacks to 260 MiB"),
    "row.xlsx": (lambda path: workbook(path, [b"<row>", b"<c/>" * 2**22]), "far more than"),
    "far.xlsx": (lambda path: workbook(path, [b'<row r="2000000000"/>']), "1,048,576 rows"),
    "pixels.h5": (lambda path: hdf5(path, (9, 10**5, 10**5), (1, 9, 9)), "past the limit"),
    "values.h5": (lambda path: hdf5(path, (900, 4000, 4000), (1, 99, 99)), "crop or every"),
    "chunks.h5": (lambda path: hdf5(path, (900, 600, 600), (900, 600, 600)), "chunks"),
    "memory.h5": (lambda path: hdf5(path, (900, 600, 600), (1, 600, 600)), "fit in memory"),
    "pixels.tif": (tiff, "past the limit"),
    "fits.npy": (lambda path: npy(path, (120, 480, 640)), "(120, 480, 640)"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set from /proc")
def test_limits_hold_under_a_memory_cap(tmp_path):
    for name, (write, _) in FILES.items():
        write(tmp_path / name)
        data = {"frames": {"files": name, "rate": 100}}
        if name.endswith((".csv", ".xlsx")):
            data = {"sensors": [[1, 1]], "readings": name}
        tables = TABLES | {"experiment": TABLES["experiment"] | data}
        (tmp_path / f"{name}.toml").write_text(to_toml(tables))
    command = [sys.executable, "-c", CAPPED, *(tmp_path / f"{name}.toml" for name in FILES)]
    lines = subprocess.check_output(command, text=True, timeout=120).splitlines()
    for (name, (_, words)), line in zip(FILES.items(), lines, strict=True):
        assert words in line, name


def test_a_size_just_past_its_limit_is_told_apart_from_it(tmp_path):
    sparse(tmp_path / "case.toml", 4 * 2**20 + 1)
    assert "4,194,305 bytes and the limit is 4,194,304" in refusal(
        read_case, tmp_path / "case.toml"
    )
