"""Find a file, and take it out of its compression or archive, within the limit on its size."""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from catfit._errors import CatfitError, listing, warn
from catfit._limits import check_size

EXCEL = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
_STREAMS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ": lzma.open}
_PACKED = (".gz", ".gzip", ".tgz", ".bz2", ".xz", ".zip", ".tar")
_DOCUMENT = re.compile(
    r"(read.?me|licen[cs]e|copying)\b.*|.*\.(md|pdf|docx?|rtf|html?|png|jpe?g|r|py|do|sas|sps)", re.I
)
_CATALOGUE = ".sas7bcat"
_MOST_LAYERS = 3  # as in a .zip that holds a .tar.gz
_CHUNK = 1 << 20


@contextmanager
def damage(path: Path) -> Iterator[None]:
    try:
        yield
    except CatfitError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise CatfitError(f"{path.name} cannot be read as a {path.suffix} file ({error}). Save it again.") from error


def check_unpacked(path: Path, size: int) -> None:
    check_size("unpacked", size, f"at least {{}} bytes would be unpacked from {path.name}")


@contextmanager
def opened(path: Any) -> Iterator[Path]:
    """The file itself, or a temporary copy of the one table that it packs."""
    if not isinstance(path, str | os.PathLike):
        raise CatfitError(f"give the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file) or (file.is_dir() and file.suffix.lower() not in PARQUET):
        raise CatfitError(f"there is no file {str(path)!r}. Check its name and the working directory.")
    try:
        if _unpacker(file) is None:
            yield file
            return
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(_MOST_LAYERS + 1):
                if (unpack := _unpacker(file)) is None:
                    yield file
                    return
                with damage(file):
                    file = unpack(file, Path(tempfile.mkdtemp(dir=folder)))
    except OSError as error:
        raise CatfitError(f"{file.name} cannot be opened: {error.strerror}.") from None
    raise CatfitError(f"{Path(path).name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _unpacker(path: Path) -> Callable[[Path, Path], Path] | None:
    """Told by the first bytes, since browsers unpack a file and keep its name."""
    suffix = path.suffix.lower()
    if not path.is_file() or suffix in (*EXCEL, ".ods", ".numbers"):  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        start = file.read(263)
    for mark, stream in _STREAMS.items():
        if re.match(mark, start):
            return lambda packed, folder: _from_stream(packed, folder, stream)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (suffix == ".zip" or _is_zip(path)):
        return _from_zip
    return _from_tar if start[257:] in (b"ustar\0", b"ustar ") and b"\0" in start else None


def _is_zip(path: Path) -> bool:
    with damage(path):
        return zipfile.is_zipfile(path)


def _copy(source: Any, target: Path, packed: Path) -> Path:
    with source, target.open("wb") as file:
        while chunk := source.read(_CHUNK):
            check_unpacked(packed, file.tell() + len(chunk))
            file.write(chunk)
    return target


def _from_stream(path: Path, folder: Path, stream: Callable[..., Any]) -> Path:
    return _copy(stream(path), folder / (path.stem if path.suffix.lower() in _PACKED else path.name), path)


def _from_zip(path: Path, folder: Path) -> Path:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
        if "xl/workbook.xml" in members:
            raise CatfitError(f"{path.name} is not a text file but a workbook. Give it the suffix .xlsx.")
        names = _wanted(path, {name: member.file_size for name, member in members.items()})
        # zipfile bounds what one read of the usual method returns, but not of bzip2.
        if any(members[name].flag_bits & 1 or members[name].compress_type == zipfile.ZIP_BZIP2 for name in names):
            raise CatfitError(f"{path.name} has a password, or is packed with bzip2. Unpack it first.")
        files = [_copy(archive.open(name), folder / _base(name), path) for name in names]
    return files[0]


def _from_tar(path: Path, folder: Path) -> Path:
    with tarfile.open(path, "r:") as archive:
        names = _wanted(path, {member.name: member.size for member in archive if member.isfile()})
        files = [_copy(archive.extractfile(name), folder / _base(name), path) for name in names]
    return files[0]


def _base(name: str) -> str:
    """Without folders, so that nothing is written outside our own."""
    return PurePosixPath(re.sub(r"[\\:]", "/", name)).name


def _wanted(path: Path, sizes: dict[str, int]) -> list[str]:
    """The one table of an archive, and after it any SAS catalogues."""
    names = [name for name in sizes if not _base(name).startswith(".") and not name.startswith("__MACOSX/")]
    catalogues = [name for name in names if name.lower().endswith(_CATALOGUE)]
    documents = [name for name in names if _DOCUMENT.fullmatch(_base(name))]
    tables = sorted(set(names) - {*catalogues, *documents})
    if len(tables) != 1:
        held = f"several files that may be tables: {listing(map(repr, tables), 20)}" if tables else "no table"
        raise CatfitError(f"{path.name} holds {held}. Unpack it, and give the path of one.")
    check_unpacked(path, sum(sizes[name] for name in tables + catalogues))
    if documents:
        warn(f"{tables[0]!r} was read from {path.name}, and not {listing(map(repr, documents))}. Unpack it to choose.")
    return tables + catalogues
