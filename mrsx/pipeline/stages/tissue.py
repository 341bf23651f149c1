"""The analyses of one scan by tissue fraction."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import xarray as xr

from mrsx.checks import whole_number
from mrsx.errors import warn
from mrsx.pipeline.option import Option, at_least
from mrsx.pipeline.stage import Request, ScanView, Stage, require
from mrsx.schema.core import describe
from mrsx.schema.tissue import REGRESSION_IN_MM, LeftOut

_TITLE = "Grey and white matter"
_WINDOW = 15  # voxels


def _windows(name: str, value: Any) -> tuple[int, ...]:
    if value is True:
        return (_WINDOW,)
    sizes = value if isinstance(value, list | tuple) else [value] if value else []
    return tuple(whole_number(name, size, 1) for size in sizes)


def require_tissue(request: Request) -> None:
    """Refuse a run in which no scan has tissue fractions, or an image to take them from."""
    if not request.options.get("t1"):
        require(request, lambda ds: "wm" in ds, "it has no tissue fractions.", "Give them with --tissue.")


def _drawing(scan: ScanView) -> dict[str, Any]:
    return {"seed": scan.options["seed"], "block": scan.options["tissue_block"]}


def _bootstrap(scan: ScanView) -> xr.Dataset | None:
    from mrsx.cohort.tissue_bootstrap import tissue_bootstrap

    if "wm" not in scan.fit:
        warn("it has no tissue fractions, and so is left out of tissue_bootstrap, tissue_regression.")
        return None
    return tissue_bootstrap(scan.fit, window=scan.options["tissue_bootstrap"], **_drawing(scan))


def _regression(scan: ScanView) -> xr.Dataset | None:
    """Of the amplitudes, and under names of their own of the concentrations: only some scans may have those."""
    from mrsx.cohort.tissue_regression import tissue_regression

    if "wm" not in scan.fit:
        return None
    result = tissue_regression(scan.fit, **_drawing(scan))
    if "concentration" not in scan.fit:
        return result
    scaled = tissue_regression(scan.fit, quantity="concentration", **_drawing(scan))
    in_mm = {name: scaled[name.removeprefix("concentration_")] for name in REGRESSION_IN_MM}
    return describe(result.assign(in_mm), REGRESSION_IN_MM)


def _left_out(method: str, scan: ScanView) -> Iterator[str]:
    result = scan.result(method)
    if result is not None and (reason := LeftOut(int(result["left_out"].max()))):
        yield f"left out of {method} ({reason.name.lower().replace('_', ' ')})."


TISSUE_BOOTSTRAP = Stage(
    name="tissue_bootstrap",
    title=_TITLE,
    over="scan",
    run=_bootstrap,
    options=(
        Option(
            "tissue_bootstrap",
            int,
            (),
            f"Tissue-sorted bootstrap with a window of W voxels ({_WINDOW}), and pure GM and WM values. "
            "Can be repeated.",
            metavar="[W]",
            repeats=True,
            bare=_WINDOW,
            check=_windows,
        ),
        Option("tissue_block", int, None, "Draw blocks of N by N voxels for it.", metavar="N", check=at_least(1)),
    ),
    needs=("quality",),
    reads=("seed",),
    wanted=lambda options: options["tissue_bootstrap"],
    check=require_tissue,
    notes=partial(_left_out, "tissue_bootstrap"),
)

TISSUE_REGRESSION = Stage(
    name="tissue_regression",
    title=_TITLE,
    over="scan",
    run=_regression,
    needs=("quality", "concentrations"),
    reads=("seed", "tissue_block"),
    wanted=lambda options: options["tissue_bootstrap"],
    notes=partial(_left_out, "tissue_regression"),
)
