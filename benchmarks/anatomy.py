"""Segmentation and registration on real heads, and on real heads with known warps and a lesion."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

import mrsx
from benchmarks.scans import DATA
from mrsx.anatomy.head import Head, examine
from mrsx.anatomy.libraries import template, template_image
from mrsx.formats.images import read_quietly
from mrsx.formats.volumes import Array, Volume
from mrsx.kernels.warps import grid_points, sample, transformed
from mrsx.simulate.heads import ORIENTATIONS, pose_of, warp_of
from mrsx.simulate.phantom import FOCUS

MRICRON = Path("/usr/share/mricron/templates")  # Debian's mricron-data
_AXES = {
    "ras": np.eye(3),
    "las": np.diag([-1.0, 1.0, 1.0]),
    "oblique": Rotation.from_euler("zx", [100, 20], degrees=True).as_matrix(),
}


def dice(first: Array, second: Array) -> float:
    return 2 * np.count_nonzero(first & second) / (np.count_nonzero(first) + np.count_nonzero(second))


def posed(source: Volume, number: int, orientation: str, *, lesion: float = 0.0, shade: float = 0.25) -> Volume:
    """`source` as subject `number` of the simulated heads, at 1.5 mm, with uneven brightness and noise.

    lesion : mm, the radius of a ball at `FOCUS` that has `shade` times the usual intensity.
    """
    pose, shape = pose_of(0, number), (160, 160, 150)
    edges = 1.5 * _AXES[orientation]
    centre = transformed(np.linalg.inv(pose.matrix), np.array([0.0, -17.0, 10.0]))
    affine = from_matvec(edges, centre - edges @ (np.array(shape) / 2))
    points = grid_points(affine, shape)
    moved = pose.to_template(points)
    values = sample(source.values, source.affine, moved)
    values[np.linalg.norm(moved - FOCUS, axis=1) < lesion] = shade * np.percentile(values[values > 0], 70)
    noise = 0.03 * np.median(values[values > 0]) * np.random.default_rng(number).normal(size=len(values))
    values = np.abs(values * np.exp((points - centre) @ [0.001, 0.002, -0.0015]) + noise * (values > 0))
    return Volume(Path(f"{source.path.name}, posed"), values.reshape(shape).astype(np.float32), affine)


def errors(head: Head, number: int, unposed: Head | None = None) -> tuple[Array, Array]:
    """mm from the truth, throughout the brain and within 20 mm of the focus.

    The truth for a real head is the known pose, and then the registration of that head as it came.
    """
    assert head.warp is not None
    points = transformed(template().affine, np.argwhere(template().brain)[::11])
    source = points if unposed is None or unposed.warp is None else unposed.warp.to_scanner(points)
    off = np.linalg.norm(head.warp.to_template(warp_of(pose_of(0, number)).to_scanner(source)) - points, axis=1)
    return off, off[np.linalg.norm(source - FOCUS, axis=1) < 20]


def white_matter_correlation(folder: Path) -> float:
    """Of tCho/tCr in the output of a run of mrsi_3d with the template's white matter, blurred as a voxel blurs it."""
    image = read_quietly(folder / "maps/mrsi/mni/tCho_ratio.nii.gz")
    wm, known = template_image("wm"), np.argwhere(np.isfinite(image.values))
    blurred = sample(ndimage.uniform_filter(wm.values, 11), wm.affine, transformed(image.affine, known))
    return float(stats.spearmanr(image.values[tuple(known.T)], blurred).statistic)


def _real_scan() -> Iterator[str]:
    folder, start = DATA / "mrsi_3d", time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        out = mrsx.run(folder / "mrsi.nii.gz", Path(scratch) / "out", t1=folder / "t1_brain.nii.gz", space="mni").output
        yield f"mrsi_3d: {time.perf_counter() - start:.0f} s; tCho/tCr with WM {white_matter_correlation(out):.2f}"
        ours, fast = (nib.load(each / "segmentation.nii.gz").get_fdata() for each in (out / "anatomy/mrsi", folder))
    yield ", ".join(f"Dice of {name} {dice(ours == n, fast == n):.2f}" for n, name in enumerate(("CSF", "GM", "WM"), 1))


def _posed_heads() -> Iterator[str]:
    ch2, start = read_quietly(MRICRON / "ch2.nii.gz"), time.process_time()
    unposed = examine(ch2, None, segmented=True, seed=0)
    assert unposed.tissues is not None
    overlap = dice(unposed.tissues.labels() > 0, read_quietly(MRICRON / "ch2bet.nii.gz").values > 0)
    yield f"ch2: Dice of the brain {overlap:.2f}, in {time.process_time() - start:.0f} s of CPU"
    cases = [(0, 1.0), (20, 0.25), (20, 1.5), (30, 0.25), (30, 0.7), (30, 1.5)]
    for number, (radius, shade) in enumerate(cases):
        orientation = ORIENTATIONS[number % 3]
        head = examine(posed(ch2, number, orientation, lesion=radius, shade=shade), None, segmented=False, seed=0)
        brain, focus = errors(head, number, unposed)
        yield (
            f"ch2 {orientation}, lesion of {2 * radius} mm at {shade}: likeness {head.likeness:.2f}, "
            f"mm: median {np.median(brain):.1f}, 95% {np.percentile(brain, 95):.1f}, at the focus {focus.mean():.1f}"
        )


def main() -> None:
    for lines in (_real_scan(), _posed_heads()):
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()
