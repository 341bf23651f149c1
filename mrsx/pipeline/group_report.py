"""A group model with its tables, maps and page, for results that no run has made."""

import base64
import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from mrsx.cohort.models.measurements import checked, needed_for
from mrsx.cohort.models.peaks import model_with_peaks
from mrsx.errors import collecting, input_error, warn
from mrsx.formats.filenames import written
from mrsx.pipeline.folder import files_below
from mrsx.pipeline.model_outputs import model_sections, write_files
from mrsx.report.model_methods import model_methods
from mrsx.report.pages import png, render
from mrsx.text import PathLike

_PAGE = "statistics.html"
_OURS = (_PAGE, "voxels.csv", "regions.csv", "clusters.csv", "maps")
_WRITTEN = ".statistics"  # lists the files of the last report, which the next replaces


def _page(model: xr.Dataset, notes: list[str]) -> str:
    parts = [
        vars(section) | {"image": section.figure and base64.b64encode(png(section.figure)).decode()}
        for section in model_sections(model)
    ]
    return render("statistics.html", sections=parts, notes=notes, methods=model_methods(model))


def _check_folder(folder: Path, overwrite: bool) -> None:
    if (folder / "results.zarr").exists():
        raise input_error(folder, "it holds a run, which has files of the same names.", "Give another folder.")
    if not overwrite and (taken := [name for name in _OURS if (folder / name).exists()]):
        raise input_error(folder / taken[0], "it exists.", "Give another folder, or overwrite=True (--overwrite).")


def _replace(folder: Path, files: dict[str, bytes]) -> None:
    """No map of an earlier model stays beside those of this one, and nothing else is removed."""
    before = (folder / _WRITTEN).read_text(errors="replace").splitlines() if (folder / _WRITTEN).exists() else []
    for place, content in {**files, _WRITTEN: "\n".join(files).encode()}.items():
        with written(folder / place) as partial:
            partial.write_bytes(content)
    for path in (*folder.glob("*.csv"), *folder.glob("maps/*.nii.gz")):
        if (place := path.relative_to(folder).as_posix()) in before and place not in files:
            path.unlink()


def group_report(
    results: xr.Dataset, formula: str, output: PathLike, *, overwrite: bool = False, **options: Any
) -> xr.Dataset:
    """Compute `group_model`, and write its tables, its NIfTI maps and statistics.html, as `run` does with --model.

    Parameters
    ----------
    results : as for `group_model`, such as those of `read_results`.
    formula : as for `group_model`.
    output : the folder to write to.
    overwrite : False by default. True replaces an earlier report there.
    options : those of `group_model`, such as test, table and metabolites.

    Returns
    -------
    The model, computed, with each subject's `peak_value` and `peak_error` at the place of the least p.
    """
    folder = Path(output).expanduser()
    _check_folder(folder, overwrite)
    with collecting() as notes:
        needed = needed_for(checked(results), *(options.get(name) for name in ("quantity", "error", "metabolites")))
        model = model_with_peaks(needed.compute(), formula, **options)
    for note in notes:
        warn(note)
    with tempfile.TemporaryDirectory() as scratch:
        write_files(model, Path(scratch))
        files = files_below(Path(scratch))
    _replace(folder, files | {_PAGE: _page(model, notes).encode()})
    return model
