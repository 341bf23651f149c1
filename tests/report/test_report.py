import io
import json
import shutil

import pytest
from helpers import voxels
from playwright.sync_api import sync_playwright

import mrsx
from benchmarks import pages
from mrsx.pipeline.parts import as_json
from mrsx.report.pages import scan_page


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")
def test_choosing_a_voxel_shows_its_spectrum_with_no_error_and_no_request(tmp_path):
    ds = voxels(2, grid=(3, 2), transients=8).assign_coords(subject=["first", "<img src=x onerror=alert(1)>"])
    fit = mrsx.run(ds, tmp_path, bootstrap=10).open().compute()
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: trouble.append(str(what)))
        page.on("request", lambda request: request.is_navigation_request() or trouble.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        for subject in (0, 1):
            before, box = page.inner_html("#spectrum"), page.locator("#maps canvas").first.bounding_box()
            page.locator("#maps canvas").first.click(position={"x": 0.9 * box["width"], "y": 0.9 * box["height"]})
            assert page.inner_html("#spectrum") != before and "(2, 0, 0)" in page.inner_text("#chosen")
            assert all(name in page.text_content("#spectrum") for name in ("data", "fit", "baseline", "residual"))
            assert f"{fit.concentration.sel(metabolite='tNAA')[subject, 4].item():#.3g}" in page.inner_text("#values")
            if subject == 0:
                page.get_by_role("link", name="<img").click()
        assert trouble == []


def test_every_plot_draws_and_ppm_runs_right_to_left(basis):
    ds, single = voxels(2, grid=(4, 4)), voxels(4, transients=8)
    fit = ds.mrsx.fit(basis)
    tissue, sweep = fit.mrsx.tissue_bootstrap(window=[3, 5], n_resamples=20), single.mrsx.subset_sweep(basis)
    arguments = {
        "spectrum": [single.mrsx.fitted_spectra(basis)],
        "maps": [fit],
        "scan_maps": [voxels(grid=(8, 8), psf="box").mrsx.prepare_grid().mrsx.fit(basis)],
        "on_template": [fit, fit.snr[0]],
        "overview": [fit],
        "error_budget": [single.mrsx.error_budget(basis, n_resamples=5)],
        "tissue_curve": [tissue, fit],
        "tissue_agreement": [{"ours": tissue}],
        "subset_sweep": [sweep],
        "percent_ranks": [sweep],
        "design": [mrsx.design_experiment("Glu", echo_times=[0.02, 0.06, 0.1])],
    }
    figures = {name: getattr(mrsx.plots, name)(*arguments[name]) for name in mrsx.plots.__all__}
    for figure in figures.values():
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert figure.axes[0].has_data()
    assert figures["spectrum"].axes[0].xaxis_inverted()


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")
def test_a_whole_brain_scan_has_a_small_page_with_true_values_and_leaves_the_report_smaller_still(tmp_path):
    header, viewer = pages.enlarged((50, 50, 40))
    (path := tmp_path / "scan.html").write_text(scan_page(json.loads(as_json(viewer))))
    assert path.stat().st_size < 12e6 and len(pages.cohort_text(header, viewer, 1)) < 1e5
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(path.as_uri())
        assert "the nearest that this page holds" in page.text_content("#spectrum")
        median = page.evaluate("numbers(scan.quantities[0].values[0]).slice().sort()[50000]")
    assert median == pytest.approx(header["values"]["ratio"]["tNAA"], rel=1e-3)
