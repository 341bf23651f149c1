"""The maps that a whole grid is judged by."""

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mrsx.errors import input_error
from mrsx.fitting.grid_quality import grid_faults
from mrsx.fitting.quality import quality_mask
from mrsx.kernels.jit import Array
from mrsx.report.plots.style import BLUE, FAINT, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, Plot, one

_MOST_SLICES = 4
_PANEL, _TOP, _BAR, _LEGEND = 1.9, 0.3, 0.5, 2.3  # inches
_OUTCOMES = {
    "passes": GREEN,
    "outside the box": FAINT,
    "no signal": "#c5ccd6",
    "outside the brain": GREY,
    "scalp": ORANGE,
    "scalp lipid": "#f0e442",
    "less than half excited": BLUE,
    "metabolites not excited alike": SKY,
    "water not excited as the metabolites": INK,
    "rim of the box": PURPLE,
    "poor fit": RED,
}


def _outcomes(scan: xr.Dataset) -> Array:
    """(voxel): the place in `_OUTCOMES` of the first that applies."""
    faults = {words: where.values for words, where in grid_faults(scan).items()}
    good = scan["quality"] if "quality" in scan else quality_mask(scan)
    faults["poor fit"] = ~good.values.astype(bool)
    codes = [n for n, words in enumerate(_OUTCOMES) if words in faults]
    return np.select([faults[list(_OUTCOMES)[code]] for code in codes], codes, 0)


def _panels(scan: xr.Dataset) -> dict[str, tuple[Array, str, float, float]]:
    """By title: the values, the colours and their range. Only the voxels that the mask keeps are drawn."""
    kept = (scan["left_out"].values == 0) & (scan["i"].values >= 0)

    def shown(name: str) -> tuple[Array, float, float]:
        values = np.where(kept, scan[name].values, np.nan)
        known = values[np.isfinite(values)]
        low, high = np.percentile(known, [2, 98]) if known.size else (0, 1)
        return values, low, high

    field, lowest, highest = shown("field_offset")
    middle = float(np.nanmedian(field)) if np.isfinite(field).any() else 0.0
    reach = max(highest - middle, middle - lowest, 2)
    width, narrowest, widest = shown("fwhm")
    snr, _, best = shown("snr")
    lipid, _, most = shown("lipid")
    return {
        "field (Hz)": (field, "coolwarm", middle - reach, middle + reach),
        "linewidth (Hz)": (width, "viridis", narrowest, max(widest, narrowest + 1)),
        "SNR": (snr, "viridis", 0, best),
        "lipid over creatine": (lipid, "magma", 0, max(most, 2)),
    }


def scan_maps(result: xr.Dataset, *, subject: int | str = 0) -> Figure:
    """Maps of the field, the linewidth, the SNR and the lipid, and of why each voxel was left out.

    Parameters
    ----------
    result : the fit of a cohort that went through `prepare_grid`, or the results of `run`.
    subject : its position or label. By default the first.

    Returns
    -------
    A figure in grid order, with i to the right and j upwards. It has a row for each of up to four slices.
    """
    if not {"left_out", "snr"} <= set(result.variables):
        raise input_error("result", "it has no automatic mask.", "Fit a cohort that went through prepare_grid.")
    by_voxel = [name for name in result.data_vars if set(result[name].dims) <= {"subject", "voxel"}]
    grid = one(result["grid"].to_dataset(name="size"), subject=subject)["size"].values
    scan = one(result[by_voxel], subject=subject).compute()
    real = scan["i"].values >= 0
    places = tuple(scan[name].values[real] for name in "ijk")
    outcomes = _outcomes(scan)
    panels = _panels(scan) | {
        "outcome": (outcomes, ListedColormap(list(_OUTCOMES.values())), -0.5, len(_OUTCOMES) - 0.5)
    }
    across = 2 - int(np.argmin(grid[::-1]))
    count = min(_MOST_SLICES, grid[across])
    slices = ((np.arange(count) + 0.5) * grid[across] / count).astype(int)

    # Placed by hand: every scan of a run gets this figure, and a layout engine would take most of its time.
    width, height = _PANEL * len(panels) + _LEGEND + 0.3, _PANEL * count + _TOP + _BAR
    fig = Plot(figsize=(width, height), facecolor="white")

    def place(x: float, y: float, wide: float, high: float) -> tuple[float, float, float, float]:
        return (0.3 + x) / width, y / height, wide / width, high / height

    for column, (heading, (values, colours, low, high)) in enumerate(panels.items()):
        image = np.full(grid, np.nan)
        image[places] = values[real]
        x, side = column * _PANEL, _PANEL - 0.15
        fig.text(*place(x, height - _TOP + 0.02, 0, 0)[:2], heading, fontsize=10, color=INK)
        for row, index in enumerate(slices):
            axes = fig.add_axes(place(x, _BAR + (count - 1 - row) * _PANEL + 0.05, side, side))
            drawn = axes.imshow(image.take(index, across).T, colours, origin="lower", vmin=low, vmax=high)
            axes.set_axis_off()
            if column == 0 and grid[across] > 1:
                label = f"{'ijk'[across]} = {index}"
                axes.text(-0.04, 0.5, label, transform=axes.transAxes, rotation=90, ha="right", va="center", fontsize=9)
        if heading != "outcome":
            bar = fig.colorbar(drawn, fig.add_axes(place(x + 0.1, 0.35, side - 0.2, 0.1)), orientation="horizontal")
            bar.set_ticks([low, high], labels=[f"{end:.{int(abs(end) < 10)}f}" for end in (low, high)], fontsize=8)
    counts = np.bincount(outcomes[real], minlength=len(_OUTCOMES))
    patches = [
        Patch(color=c, label=f"{words} ({n})") for (words, c), n in zip(_OUTCOMES.items(), counts, strict=True) if n
    ]
    corner = place(_PANEL * len(panels) - 0.15, height - _TOP, 0, 0)[:2]
    fig.legend(handles=patches, loc="upper left", bbox_to_anchor=corner, frameon=False, fontsize=7.5)
    return fig
