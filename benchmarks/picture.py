"""The README's picture, from a simulated scan: python -m benchmarks.picture docs/images/result.png"""

import io
import sys

import matplotlib.image
import numpy as np

import mrsx


def main(path: str) -> None:
    ds = mrsx.simulate_cohort(1, grid=(16, 16), snr=90, drift=2).mrsx.preprocess().compute()
    basis, panels = mrsx.basis_for(ds), []
    spectrum = mrsx.plots.spectrum(ds.isel(voxel=[70]).mrsx.fitted_spectra(basis))
    maps = mrsx.plots.maps(ds.chunk(voxel=32).mrsx.bootstrap(basis, n_resamples=100), ["tCho", "Glx"])
    for figure, width in ((spectrum, 5.4), (maps, 4.8)):
        figure.set_size_inches(width, 3.6)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        panels.append(matplotlib.image.imread(io.BytesIO(buffer.getvalue())))
    matplotlib.image.imsave(path, np.hstack(panels))


if __name__ == "__main__":
    main(sys.argv[1])
