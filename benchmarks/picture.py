"""The pictures of the README and the walk-through, from the demo: python -m benchmarks.picture demo docs/images"""

import base64
import io
import re
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
from matplotlib.figure import Figure

import mrsx
from mrsx.pipeline.stages.models import from_the_store
from mrsx.report.plots.models import effect_maps, subject_values


def _pixels(figure: Figure, size: tuple[float, float]) -> np.ndarray:
    figure.set_size_inches(*size)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return matplotlib.image.imread(io.BytesIO(buffer.getvalue()))


def _from_page(page: Path, heading: str) -> bytes:
    """The first picture after a heading."""
    found = re.search(rf"<h3>{heading}.*?base64,([^\"]+)", page.read_text(encoding="utf-8"), re.DOTALL)
    assert found, heading
    return base64.b64decode(found[1])


def main(demo: Path, images: Path) -> None:
    (images / "head.png").write_bytes(_from_page(demo / "report/sub-02.html", ""))
    (images / "group_map.png").write_bytes(_from_page(demo / "report.html", "Effect of group<"))
    (images / "subjects.png").write_bytes(_from_page(demo / "report.html", "The subjects, by region"))

    voxels, regions = (
        from_the_store(mrsx.read_results(demo / "results.zarr", group=name).compute())
        for name in ("group_model", "region_model")
    )
    scan = mrsx.open_cohort(demo / "simulated/study.csv").isel(subject=[0], voxel=[49]).mrsx.preprocess()
    spectrum = mrsx.plots.spectrum(scan.mrsx.fitted_spectra(mrsx.basis_for(scan)))
    region = regions["region_name"].values[int(regions["p"].sel(metabolite="tNAA").argmin("region"))]
    subjects = subject_values(regions, {"tNAA": f"tNAA in the region {region}"})
    effect = effect_maps(voxels, ["tNAA"], demo / "template/t1.nii.gz")
    above = np.hstack([_pixels(spectrum, (6.4, 3)), _pixels(subjects, (3.6, 3))])
    matplotlib.image.imsave(images / "result.png", np.vstack([above, _pixels(effect, (10, 2.6))]))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
