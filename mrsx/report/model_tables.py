"""The tables and the NIfTI maps of group models."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from nibabel.affines import apply_affine

from mrsx.formats.export import write_maps
from mrsx.schema.models import ModelStatus

_OF_MODELS = ("effect", "se", "t", "f", "p", "p_corrected", "p_fdr", "p_cluster", "cluster", "n_subjects")
_MAPPED = (*_OF_MODELS, "within_cv", "predicted_cv", "error_ratio", "icc")


def place_dim(result: xr.Dataset) -> str:
    return "region" if "region" in result.dims else "voxel"


def is_map(result: xr.Dataset) -> bool:
    return result.sizes.get("voxel", 0) > 1 and "i" in result.coords


def places_of(result: xr.Dataset) -> pd.DataFrame:
    """A row for each place: its region, or its indices and on the template its MNI coordinates in mm."""
    if "region" in result.dims:
        return pd.DataFrame({n: result[n].values for n in ("region", "region_name") if n in (*result.coords, "region")})
    if "i" not in result.coords:
        return pd.DataFrame({"voxel": result["voxel"].values})
    table = pd.DataFrame({name: result[name].values for name in "ijk"})
    if "to_template" in result.attrs:
        table[["x", "y", "z"]] = apply_affine(result["affine"].values, table.to_numpy())
    return table


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """A row for each metabolite, contrast and place where any subject has a value."""
    dim = place_dim(result)
    dims = [name for name in ("metabolite", "contrast", dim) if name in result.dims]
    variables = {name: own.variable for name, own in result.data_vars.items() if dim in own.dims}
    table = xr.Dataset(variables, {name: result[name].values for name in dims[:-1]}).to_dataframe(dims).reset_index()
    places = places_of(result).iloc[table.pop(dim)].reset_index(drop=True)
    table.insert(1, "quantity", result.attrs["quantity"])
    if "contrast" in result.attrs and "contrast" not in table:
        table.insert(2, "contrast", result.attrs["contrast"])
    table["status"] = table.pop("model_status").map({int(status): status.name.lower() for status in ModelStatus})
    table["error"] = result.attrs["error"]
    whole = pd.concat([places, table], axis=1)
    return whole[whole["n_subjects"] > 0] if dim == "voxel" else whole[whole["status"].notna()]


def clusters(model: xr.Dataset) -> pd.DataFrame:
    """A row for each cluster: its size and corrected p, and the row of its voxel with the least p."""
    table = tidy(model)
    table = table[table["cluster"] > 0]
    if "contrast" in model.dims:
        table = table[table["contrast"] == model["contrast"].values[0]]
    own = table.groupby(["metabolite", "cluster"], sort=False)
    peaks = table.loc[own["p"].idxmin()].assign(voxels=own.size().to_numpy())
    columns = ["metabolite", "cluster", "voxels", "p_cluster", *places_of(model).columns]
    columns += ["f"] if "contrast" in model.dims else ["contrast", "effect", "se", "t"]
    return peaks[[*columns, "p", "p_corrected"]].sort_values(["p_cluster", "p"], kind="stable")


def write_model_maps(result: xr.Dataset, folder: Path) -> None:
    """METABOLITE_VARIABLE.nii.gz, for each metabolite that has any result. Contrasts are numbered from 1."""
    maps = []
    for metabolite in result["metabolite"].values:
        one = result.sel(metabolite=metabolite)
        for name in (name for name in _MAPPED if name in one and (one["model_status"] == ModelStatus.OK).any()):
            if "contrast" in one[name].dims:
                maps += [(f"{metabolite}_{name}_{n}", values) for n, values in enumerate(one[name].values, 1)]
            else:
                maps.append((f"{metabolite}_{name}", one[name].values))
    if maps:
        unknown = {} if "affine" in result.coords else {"affine": (("row", "column"), np.full((4, 4), np.nan))}
        write_maps(result.assign_coords(unknown), maps, folder)
