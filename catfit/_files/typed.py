"""Parquet, SAS, SPSS and Stata files, whose columns have types of their own, through optional packages."""

from pathlib import Path
from typing import Any

import pandas as pd

from catfit._data.variables import plain
from catfit._errors import CatfitError, warn
from catfit._extras import require
from catfit._files.labels import Codebook, labelled
from catfit._files.markers import Markers, by_column, known_columns
from catfit._files.numerals import EXACT
from catfit._files.unpack import PARQUET, check_unpacked, damage

_STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta"}
TYPED = (*PARQUET, *_STATISTICAL)


def read_typed(path: Path, text: Any, na_values: Any, encoding: str | None) -> pd.DataFrame:
    books: dict[str, Codebook] = {}
    if path.suffix.lower() in PARQUET:
        frame = _read_parquet(path, text)
    else:
        frame, books = _read_statistical(path, encoding)
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise CatfitError(f"two columns of {path.name} are called {twice!r}. Rename one.")
    as_text, markers = known_columns("text", text, list(frame)), by_column(na_values, list(frame))
    for name in frame:
        if name in books:
            frame[name] = labelled(frame[name], books[name], markers[name], name in as_text)
        elif markers[name].written or name in as_text:
            frame[name] = _retyped(frame[name], markers[name], name in as_text)
    return frame


def _retyped(column: pd.Series, markers: Markers, as_text: bool) -> pd.Series:
    values = column.astype(object)
    missing = values.map(markers.has).astype(bool)
    if as_text:
        return values.map(lambda value: str(plain(value)), na_action="ignore").mask(missing)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([level for level in column.cat.categories if markers.has(level)])
    return (column.convert_dtypes() if missing.any() and _too_large(column) else column).mask(missing)


def _too_large(column: pd.Series) -> bool:
    return column.dtype.kind in "iu" and bool(((column >= EXACT) | (column <= -EXACT)).any())


def _read_parquet(path: Path, text: Any) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet")
    with damage(path):
        parts = [part.metadata for part in parquet.ParquetDataset(path).fragments]
        groups = [part.row_group(j) for part in parts for j in range(part.num_row_groups)]
        # Runs of one value take no room in the file's own count, so a cell is at least a byte.
        check_unpacked(path, sum(max(g.total_byte_size, g.num_rows * g.num_columns) for g in groups))
        table = parquet.read_table(path)
        frame = table.to_pandas()
        frame = frame.reset_index(drop=all(name is None for name in frame.index.names))
        for field, column in zip(table.schema, table.columns):
            if column.null_count and str(field.type) in ("int64", "uint64") and field.name in frame:
                nullable = pd.Int64Dtype() if str(field.type) == "int64" else pd.UInt64Dtype()
                exact = column.to_pandas(types_mapper={field.type: nullable}.get)
                frame[field.name] = exact if _too_large(exact) else frame[field.name]
        described = (table.schema.pandas_metadata or {}).get("columns", [])
        ordered = [c["name"] for c in described if (c["metadata"] or {}).get("ordered") and c["name"] in frame]
    for name in set(ordered) - set(known_columns("text", text, list(frame))):
        if not getattr(frame[name].dtype, "ordered", False):
            warn(
                f"{path.name} says that column {name!r} is ordered, but does not hold the order, so its values count "
                "as rising. Give the order with levels= in the fit."
            )
    return frame


def _read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Codebook]]:
    library, kind = require("pyreadstat", "stat"), _STATISTICAL[path.suffix.lower()]
    reader = getattr(library, "read_" + kind)
    options: dict[str, Any] = {"encoding": encoding} if encoding and kind != "por" else {}
    with damage(path):
        # SPSS tells which codes it takes as missing only to a caller who asks to keep them.
        meta = reader(str(path), metadataonly=True, **options, **({"user_missing": True} if kind == "sav" else {}))[1]
        if kind == "sav" and _zipped(path):
            check_unpacked(path, (meta.number_rows or 0) * sum(meta.variable_storage_width.values()))
        declared = meta.missing_ranges
        frame, meta = reader(str(path), **options)
        labels = dict(meta.variable_value_labels)
        catalogues = [c for c in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if c.exists()]
        if kind == "sas7bdat" and catalogues:  # SAS keeps its labels in a file of their own
            formats = library.read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
            labels |= {name: formats[f] for name, f in meta.variable_to_label.items() if f in formats}
    if not frame.columns.is_unique:
        return frame, {}
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")
    return frame, {name: Codebook(labels[name], declared.get(name, [])) for name in frame if labels.get(name)}


def _zipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"$FL3"
