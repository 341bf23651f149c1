"""Integrals of an image over the voxels of another grid."""

import numpy as np

from mrsx.kernels.jit import Array, compiled


@compiled
def _split(position: float, width: float) -> tuple[int, float]:
    """The first image voxel that an interval of `width` <= 1 round `position` meets, and its share."""
    start = position - width / 2 + 0.5
    first = np.floor(start)
    return int(first), min((first + 1 - start) / width, 1.0)


@compiled
def _add_cell(image: Array, x: float, y: float, z: float, width: Array, total: Array) -> None:
    nx, ny, nz, channels = image.shape
    x0, share_x = _split(x, width[0])
    y0, share_y = _split(y, width[1])
    z0, share_z = _split(z, width[2])
    for a in range(max(x0, 0), min(x0 + 2, nx)):
        along_x = share_x if a == x0 else 1 - share_x
        for b in range(max(y0, 0), min(y0 + 2, ny)):
            along_xy = along_x * (share_y if b == y0 else 1 - share_y)
            for c in range(max(z0, 0), min(z0 + 2, nz)):
                weight = along_xy * (share_z if c == z0 else 1 - share_z)
                for channel in range(channels):
                    total[channel] += weight * image[a, b, c, channel]
                total[channels] += weight


@compiled
def box_integrals(image: Array, transform: Array, grid: Array, cells: Array, width: Array) -> Array:
    """Mean of an image over each voxel of a grid, taking it as zero beyond its edges.

    image : (x, y, z, channel). transform : (4, 4), from the grid's indices to the image's.
    Each voxel is cut into `cells` (3,) cells, and each cell counts as a box of `width` (3,) image voxels along
    the image's axes. That is exact for parallel grids, and continuous in the transform, so rounding in a header
    cannot move a sample from one image voxel to the next.
    Returns (i, j, k, channel + 1); the last channel is the share of the voxel that lies inside the image.
    """
    out = np.zeros((grid[0], grid[1], grid[2], image.shape[3] + 1))
    t = transform
    for i, j, k in np.ndindex(grid[0], grid[1], grid[2]):
        total = out[i, j, k]
        for a, b, c in np.ndindex(cells[0], cells[1], cells[2]):
            u = i + (a + 0.5) / cells[0] - 0.5
            v = j + (b + 0.5) / cells[1] - 0.5
            w = k + (c + 0.5) / cells[2] - 0.5
            x = t[0, 0] * u + t[0, 1] * v + t[0, 2] * w + t[0, 3]
            y = t[1, 0] * u + t[1, 1] * v + t[1, 2] * w + t[1, 3]
            z = t[2, 0] * u + t[2, 1] * v + t[2, 2] * w + t[2, 3]
            _add_cell(image, x, y, z, width, total)
    return out / (cells[0] * cells[1] * cells[2])
