"""Results as tables."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.errors import input_error
from mrsx.formats.volumes import Array
from mrsx.schema.cohort import COHORT, with_dims

_ROW = ("subject", "voxel", "metabolite")
_MOSTLY = 0.6
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_text(cell: object) -> str:
    """Users' text for a CSV cell, which no spreadsheet will take for a formula.

    >>> as_text("=1+1"), as_text("007")
    ("'=1+1", '007')
    """
    return f"'{cell}" if _FORMULA.match(str(cell)) else str(cell)


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    texts = {
        name: column.map(as_text, na_action="ignore") for name, column in table.items() if column.dtype.kind in "OUT"
    }
    safe = table.assign(**texts).rename(columns=as_text)  # type: ignore[arg-type]
    return safe.to_csv(index=False, header=header, float_format="%.7g", lineterminator="\n")


def users_columns(ds: xr.Dataset) -> list[str]:
    """The coordinates by subject that the user brought, such as group and age."""
    return [str(n) for n, v in ds.coords.items() if v.dims == ("subject",) and (n not in COHORT or n == "participant")]


def to_table(result: xr.Dataset) -> pd.DataFrame:
    """Compute any result into a tidy table: a row for each subject, voxel and metabolite, without padding.

    Parameters
    ----------
    result : that of `fit` or of any method. Variables with further dims, such as resamples, are left out.

    Returns
    -------
    A DataFrame with a column for each variable, each index of the grid and each of the user's columns.

    Examples
    --------
    >>> import mrsx
    >>> ds = mrsx.simulate_cohort(subjects=1, grid=(2, 1), transients=1)
    >>> table = to_table(ds.mrsx.fit(mrsx.basis_for(ds)))
    >>> table.loc[table.metabolite == "tCr", ["subject", "i", "group", "ratio"]].values.tolist()
    [['sub-01', 0, 'control', 1.0], ['sub-01', 1, 'control', 1.0]]
    """
    rows = [d for d in ("size", "group", "contrast", "window", *_ROW, "tissue") if d in result.dims]
    names = [str(name) for name, variable in result.data_vars.items() if set(variable.dims) <= set(rows)]
    if not names or not rows:
        raise input_error(
            "result", "it has no values by subject, voxel or metabolite.", "Give the result of a fit or a method."
        )
    extra = [
        n for n in ("i", "j", "k", *users_columns(result)) if n in result.coords and set(result[n].dims) <= set(rows)
    ]
    plain = xr.Dataset({name: result.variables[name] for name in (*extra, *names)}, {d: result[d].values for d in rows})
    table = plain.compute().to_dataframe(rows).reset_index()
    return table[table["i"] >= 0].reset_index(drop=True) if "i" in table else table


def regions_of(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Every voxel, and where fractions are known those that are mostly grey or mostly white matter."""
    regions = {"all": result["i"] >= 0}
    return regions | {name: result[name] >= _MOSTLY for name in ("gm", "wm") if name in result}


def _statistics(values: Array) -> Iterator[dict[str, Any]]:
    for column in values.T:
        known = column[np.isfinite(column)]
        mean, median = (known.mean(), np.median(known)) if len(known) else (np.nan, np.nan)
        yield {
            "n_voxels": len(known),
            "mean": mean,
            "sd": known.std(ddof=1) if len(known) > 1 else np.nan,
            "median": median,
        }


def summarise(
    result: xr.Dataset, *, quantity: str | None = None, regions: Mapping[str, xr.DataArray] | None = None
) -> pd.DataFrame:
    """The count, mean, SD and median over voxels, for each subject, region and metabolite.

    Parameters
    ----------
    result : that of `fit`, `quantify` or `bootstrap`.
    quantity : a variable; by default concentration, else ratio, else amplitude, whichever the result has.
    regions : boolean arrays (subject, voxel) by name. By default "all", and "gm" and "wm" for voxels with at
        least 60% of that tissue. If the result has `quality`, only voxels that pass it count.

    Returns
    -------
    A DataFrame with `n_voxels`, `mean`, `sd` and `median`, in the unit of `quantity`.
    """
    result = with_dims(result, ("subject", "voxel"))
    quantity = quantity or next((q for q in ("concentration", "ratio") if q in result), "amplitude")
    if quantity not in result or set(result[quantity].dims) != set(_ROW):
        raise input_error(
            "quantity", f"the result has no {quantity} by subject, voxel and metabolite.", "Name another."
        )
    good = (result["i"] >= 0) & (result.get("quality", 1) == 1)
    masks = {name: (good & mask).transpose(*_ROW[:2]).values for name, mask in (regions or regions_of(result)).items()}
    values, rows = result[quantity].transpose(*_ROW).values, []
    own = {name: result[name].values for name in ("subject", *users_columns(result))}
    for n in range(len(values)):
        for region, mask in masks.items():
            lead = {name: column[n] for name, column in own.items()} | {"region": region, "quantity": quantity}
            found = zip(result["metabolite"].values, _statistics(values[n, mask[n]]), strict=True)
            rows += [lead | {"metabolite": name} | statistics for name, statistics in found]
    return pd.DataFrame(rows)
