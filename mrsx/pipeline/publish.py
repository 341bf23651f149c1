"""Write one scan's results: its maps and page, and last the part that marks it as finished."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error
from mrsx.fitting.fit import MIRRORED, mirrored_scans
from mrsx.formats.export import write_maps
from mrsx.formats.filenames import written
from mrsx.kernels.jit import Array
from mrsx.names import MAIN
from mrsx.pipeline.analyse import PICTURES, ROOT
from mrsx.pipeline.folder import Folder
from mrsx.pipeline.parts import write_part
from mrsx.report.pages import scan_page
from mrsx.report.scan_data import overview_of, viewer_data
from mrsx.schema.fit import Status
from mrsx.schema.processing import WATER_FLAGS
from mrsx.study.tables import as_text, summarise
from mrsx.uncertainty.error_budget import explain_budget

# The ending of each column and map, with the group and variable that it comes from.
_COLUMNS = {
    "": (ROOT, "amplitude"),
    **{
        f"_{name}": (ROOT, name)
        for name in ("crlb", "ratio", "ratio_crlb", "concentration", "concentration_crlb", "t2")
    },
    **{
        f"_{of}{method}_se": (method, f"{of}se")
        for method in ("bootstrap", "residual_bootstrap")
        for of in ("", "ratio_", "concentration_")
    },
    "_er_arsos_sd": ("er_arsos", "sd"),
    "_error_factor": ("er_arsos", "error_factor"),
    "_model_sd": ("model_error", "model_sd"),
}
_ROWS_AT_A_TIME = 1024


def _columns(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, Array]]:
    fit = groups[ROOT]
    names = [str(name) for name in fit["metabolite"].values]
    tables = {
        end: groups[g].variables[name].values[0] for end, (g, name) in _COLUMNS.items() if name in groups.get(g, ())
    }
    yield from ((name, fit.variables[name].values[0]) for name in ("status", "snr", "fwhm"))
    for n in sorted(range(len(names)), key=lambda n: MAIN.index(names[n]) if names[n] in MAIN else len(MAIN)):
        yield from ((names[n] + end, table[:, n]) for end, table in tables.items())
    extra = ("misfit", "quality", "water_status", "gm", "wm", "csf")
    yield from ((name, fit.variables[name].values[0]) for name in extra if name in fit)


def _csv_line(cells: list[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(as_text, cells))
    return line.getvalue()


def _table(fit: xr.Dataset, columns: list[tuple[str, Array]]) -> str:
    """This scan's lines of results.csv, under a header."""
    values = np.stack([*(fit[name].values[0] for name in "ijk"), *(values for _, values in columns)], axis=1)
    label, row = _csv_line([str(fit["subject"].values[0])]), ",%.7g" * values.shape[1]
    lines = [_csv_line(["subject", *"ijk", *(name for name, _ in columns)])]
    for first in range(0, len(values), _ROWS_AT_A_TIME):
        lines += [
            label + (row % tuple(cells)).replace("nan", "")
            for cells in values[first : first + _ROWS_AT_A_TIME].tolist()
        ]
    return "\n".join(lines) + "\n"


def _flags(groups: Mapping[str, xr.Dataset]) -> Iterator[str]:
    """What the numbers themselves give cause to say."""
    fit = groups[ROOT]
    if not (fit["status"] == Status.OK).any():
        commonest = Status(int(np.bincount(fit["status"].values[0]).argmax()))
        yield f"no voxel has a clear fit; most are flagged {commonest.name.lower()}."
    elif not fit["quality"].any():
        yield "no voxel passes the quality limits, so its summaries are empty."
    causes = {
        "no_water": "have no water signal, and so no concentrations.",
        "no_tissue": "hold almost no tissue, and so have no concentrations.",
        "not_water": (
            "have concentrations that are not plausible. Check that the reference is unsuppressed water on the scan's "
            "scale."
        ),
    }
    for flag, cause in causes.items() if "water_status" in fit else ():
        if count := int((fit["water_status"] == WATER_FLAGS[flag]).sum()):
            yield f"{count} of {fit.sizes['voxel']} voxels {cause}"
    for method, result in groups.items():
        if "n_failed" in result and (count := int(result["n_failed"].sum())):
            yield f"{count} refits of {method} did not converge, and were left out."
        if "left_out" in result and (reason := int(result["left_out"].max())):
            yield (
                f"left out of {method} ({result['left_out'].attrs['flag_meanings'].split()[reason].replace('_', ' ')})."
            )


def publish(
    folder: Folder, name: str, header: dict[str, Any], source: str, groups: dict[str, xr.Dataset]
) -> dict[str, Any]:
    """`header` has the label, digests and notes. Returns it with the scan's overview."""
    fit, pictures = groups[ROOT], groups.pop(PICTURES)
    if len(mirrored_scans(fit)):
        raise input_error(source, MIRRORED, "Nothing was conjugated on a guess.")
    notes = [note.removeprefix(f"{header['label']}: ") for note in header["notes"] if " leaves out " not in note]
    header = header | {"notes": [*notes, *_flags(groups)], **overview_of(fit, groups.get("preprocess"))}
    columns, texts = list(_columns(groups)), {}
    if "error_budget" in groups:
        texts["budget.json"] = explain_budget(groups["error_budget"]).reset_index().to_json(orient="records")
    viewer = viewer_data(groups, pictures, header, json.loads(texts.get("budget.json", "[]")))
    texts |= {
        "viewer.json": json.dumps(viewer),
        "table.csv": _table(fit, columns),
        "summary.json": summarise(fit).to_json(orient="split", index=False, double_precision=15),
    }
    write_maps(fit.isel(subject=0), columns, folder.maps(name))
    with written(folder.page(name)) as partial:
        partial.write_text(scan_page(viewer), encoding="utf-8")
    write_part(folder.part(name), header, groups, texts)
    return header
