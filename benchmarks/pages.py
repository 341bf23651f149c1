"""The size of the report, and how long a browser takes to open it, for a whole-brain scan and for 1,000 scans."""

import json
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from playwright.sync_api import sync_playwright

import mrsx
from mrsx.pipeline.parts import as_json
from mrsx.report.cohort_page import cohort_page
from mrsx.report.pages import scan_page
from mrsx.report.scan_data import CURVES, overview_of, shown_voxels
from mrsx.report.viewer import viewer_data


def enlarged(grid: tuple[int, int, int]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the viewer's data of a scan whose voxels repeat the fits of a small one."""
    ds = mrsx.simulate_cohort(1, grid=(3, 3), transients=1).compute()
    fit, drawn = ds.mrsx.fit(basis := mrsx.basis_for(ds)), ds.mrsx.fitted_spectra(basis)
    source = np.arange(np.prod(grid)) % ds.sizes["voxel"]
    fit = fit.assign(quality=fit.mrsx.quality_mask()).isel(voxel=source)
    place = {
        name: (fit["i"].dims, index[None]) for name, index in zip("ijk", np.indices(grid).reshape(3, -1), strict=True)
    }
    fit = fit.assign_coords(place | {"grid": (fit["grid"].dims, [grid])})
    shown = shown_voxels(len(source))
    curves = {name: drawn[name].isel(voxel=source[shown]).rename(voxel="picture").variable for name in CURVES}
    pictures = xr.Dataset(curves | {"ppm": drawn["ppm"].variable}, {"picture": shown})
    header = {"label": "scan", "name": "scan", "notes": [], "reasons": {}, "points": 1024, "dwell": 5e-4}
    header |= overview_of(fit, None)
    return header, viewer_data({"fit": fit}, pictures, header, [])


def cohort_text(header: dict[str, Any], viewer: dict[str, Any], scans: int) -> str:
    from mrsx.pipeline.settings import make_settings

    options = {name: value for name, value in make_settings({}).options.items() if value is not None}
    run = {
        "options": options,
        "group_by": None,
        "problems": [],
        "notes": [],
        "groups": [],
        "sections": [],
        "sentences": [],
    }
    headers = [header | {"label": f"sub-{n}", "name": f"sub-{n}"} for n in range(scans)]
    groups = {"group": np.array(["a", "b"] * scans, object)[:scans]}
    return cohort_page(headers, groups, {}, run, {}, [as_json(viewer)] * scans, [])


def main() -> None:
    large, small = enlarged((50, 50, 40)), enlarged((16, 16, 1))
    pages = {
        "the page of a scan of 100,000 voxels": scan_page(json.loads(as_json(large[1]))),
        "report.html of that scan": cohort_text(*large, 1),
        "report.html of 1,000 scans of 256 voxels": cohort_text(*small, 1000),
    }
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for name, text in pages.items():
            (path := Path(folder) / "page.html").write_text(text)
            start = time.perf_counter()
            page.goto(path.as_uri())
            line = f"{name}: {path.stat().st_size / 1e6:.1f} MB, opens in {time.perf_counter() - start:.1f} s"
            if page.locator("#maps canvas").count():
                redraw = page.evaluate("() => { const t = performance.now(); draw(); return performance.now() - t; }")
                line += f", and a click takes {redraw:.0f} ms"
            print(line)


if __name__ == "__main__":
    main()
