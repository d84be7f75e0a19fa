"""Compressed files and archives."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pandas as pd
import pyreadstat
import pytest
from helpers import refused, warned
from reading import Q, is_q, save

import catfit as cf


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = {
    "data.csv.gz": gzip.compress,
    "DATA.CSV.GZ": gzip.compress,
    "data.csv": gzip.compress,
    "data.csv.bz2": bz2.compress,
    "data.csv.xz": lzma.compress,
    "data.zip": lambda raw: zipped({"a/": "", "../a/data.csv": raw, "__MACOSX/._data.csv": "x", ".DS_Store": "x"}),
    "data.tgz": lambda raw: tarred({"a/data.csv": raw}),
    "twice.zip": lambda raw: zipped({"data.csv.gz": gzip.compress(raw)}),
}


@pytest.mark.parametrize("name", PACKERS)
def test_packed_text(name, tmp_path):
    is_q(cf.read(save(tmp_path, PACKERS[name](Q.encode("utf-16")), name)))
    is_q(cf.read_table(save(tmp_path, PACKERS[name](b"arm/cured no yes\ndrug 12 28\nplacebo 25 15"), name)))


def test_other_formats_inside(tmp_path):
    pyreadstat.write_dta(pd.read_csv(io.StringIO(Q)), tmp_path / "q.dta")
    is_q(cf.read(save(tmp_path, gzip.compress((tmp_path / "q.dta").read_bytes()), "q.dta.gz")))
    is_q(cf.read(save(tmp_path, zipped({"q.xlsx": save(tmp_path, Q, "q.xlsx").read_bytes()}), "q.zip")))
    is_q(cf.read(save(tmp_path, Q, "unpacked.csv.gz")))


@pytest.mark.parametrize(("pack", "name"), [(zipped, "data.zip"), (tarred, "data.tar.gz")])
def test_an_archive_must_hold_one_table(pack, name, tmp_path):
    with refused("several .*'a.csv', 'b/c.txt'"):
        cf.read(save(tmp_path, pack({"a.csv": b"", "b/c.txt": b""}), name))
    with refused("no table"):
        cf.read(save(tmp_path, pack({"a.pdf": b""}), name))
    with warned("'a.csv' was read .* not 'README.txt'"):
        is_q(cf.read(save(tmp_path, pack({"README.txt": b"", "a.csv": Q.encode()}), name)))


@pytest.mark.parametrize("name", PACKERS)
def test_a_file_that_is_cut_short(name, tmp_path):
    with refused("cannot be read as"):
        cf.read(save(tmp_path, PACKERS[name](Q.encode())[:40], name))


@pytest.mark.parametrize("name", ["data.csv.gz", "data.csv.bz2", "data.zip", "data.tgz", "twice.zip"])
def test_the_limit_is_met_before_the_memory_is_taken(name, tmp_path):
    path = save(tmp_path, PACKERS[name](b"a" * 12_000_000), name)
    tracemalloc.start()
    with cf.limits(unpacked=100_000), refused(r"limit is 100,000.*limits\(unpacked="):
        cf.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6_000_000


def test_the_limit_to_the_byte(tmp_path):
    path = save(tmp_path, lzma.compress(Q.encode()), "data.xz")
    with cf.limits(unpacked=len(Q)):
        is_q(cf.read(path))
    with cf.limits(unpacked=len(Q) - 1), refused("unpacked="):
        cf.read(path)


def test_formats_that_compress_themselves(tmp_path):
    frame = pd.DataFrame({"a": [1.0] * 5000})
    frame.to_parquet(tmp_path / "data.parquet")
    pyreadstat.write_sav(frame, tmp_path / "data.zsav", compress=True)
    for path in (tmp_path / "data.parquet", tmp_path / "data.zsav", save(tmp_path, Q, "data.xlsx")):
        with cf.limits(unpacked=4000), refused("unpacked="):
            cf.read(path)


def test_a_file_packed_over_and_over(tmp_path):
    raw = Q.encode()
    for _ in range(5):
        raw = gzip.compress(raw)
    with refused("packed more than 3 times"):
        cf.read(save(tmp_path, raw, "data.gz"))
