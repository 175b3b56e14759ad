"""Reads the columns of a table of n(z): from text, from NumPy's files, or from FITS."""

import gzip
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..files.columns import LIMIT_ROWS, Columns, Unclear
from ..files.numpy_table import is_numpy_file, read_numpy_table
from ..files.text_table import read_text_table
from ..initial.fields import split_path
from .source_tables import REDSHIFT

WHAT = "the table of sources"
USUAL_EXTENSION = "NZ_SOURCE"  # in the files of DES and KiDS


def read_columns(path: Path) -> Columns:
    """The table in a file, or in path:NAME for one extension of a FITS file. Raises `Unclear`."""
    file, extension = split_path(str(path))
    if is_fits(file):
        return _read_fits(file, extension)
    if is_numpy_file(path):
        return read_numpy_table(path, REDSHIFT)
    return read_text_table(path, WHAT, REDSHIFT)


def is_fits(path: Path) -> bool:
    for opener in (open, gzip.open):
        try:
            with opener(path, "rb") as file:
                if file.read(9) == b"SIMPLE  =":
                    return True
        except (OSError, ValueError, EOFError):
            continue
    return False


def _read_fits(path: Path, extension: str) -> Columns:
    try:
        from astropy.io import fits
    except ImportError:
        raise Unclear("is a FITS file, which needs astropy. Install the `fits` extra.") from None
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as parts:
            tables = [p for p in parts if isinstance(p, fits.BinTableHDU | fits.TableHDU)]
            return _columns_of(_chosen(tables, extension, path))
    except (OSError, ValueError, TypeError, EOFError, fits.VerifyError) as error:
        raise Unclear(f"is a damaged FITS file ({error}). Get a whole copy.") from None


def _chosen(tables: list[Any], extension: str, path: Path) -> Any:
    """The table of this name; else the usual one; else the only one with redshifts."""
    with_z = [t for t in tables if any(REDSHIFT.is_title(n.lower()) for n in t.columns.names)]
    wanted = extension.upper() or USUAL_EXTENSION
    named = [t for t in with_z if wanted in (t.name.upper(), str(t.header.get("SACCNAME")).upper())]
    if len(named) == 1:
        return named[0]
    if not with_z:
        raise Unclear("has no table with a column of redshifts. Give the file with n(z).")
    if len(with_z) == 1 and not extension:
        return with_z[0]
    names = ", ".join(table.name for table in with_z[:10])
    raise Unclear(
        f'has n(z) in the tables {names}. Name one in lightcone.sources, as in "{path.name}:'
        f'{with_z[0].name}".'
    )


def _columns_of(table: Any) -> Columns:
    if not 2 <= table.header["NAXIS2"] <= LIMIT_ROWS:
        raise Unclear(f"must have from 2 to {LIMIT_ROWS} rows in its table {table.name}.")
    titles = []
    columns = []
    for column in table.columns:
        values = np.asarray(table.data[column.name])
        if values.dtype.kind not in "fiu":
            continue
        if values.ndim != 1:
            raise Unclear(f"has an array in each row of {column.name}. Give each bin a column.")
        if column.null is not None and (table.data.base[column.name] == column.null).any():
            raise Unclear(f"has empty cells in {column.name}. Write 0 where there are no sources.")
        titles.append(f"{column.name} [{column.unit}]" if column.unit else column.name)
        columns.append(values.astype(float))
    lines = range(1, len(table.data) + 1)
    return Columns(np.column_stack(columns), lines, [title.lower() for title in titles])
