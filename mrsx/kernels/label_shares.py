"""The share of each label of an image in each of a set of boxes."""

import numpy as np

from mrsx.kernels.jit import Array, compiled
from mrsx.kernels.overlap import _split


@compiled
def _add_cell(labels: Array, x: float, y: float, z: float, width: Array, total: Array) -> None:
    nx, ny, nz = labels.shape
    x0, share_x = _split(x, width[0])
    y0, share_y = _split(y, width[1])
    z0, share_z = _split(z, width[2])
    for a in range(max(x0, 0), min(x0 + 2, nx)):
        along_x = share_x if a == x0 else 1 - share_x
        for b in range(max(y0, 0), min(y0 + 2, ny)):
            along_xy = along_x * (share_y if b == y0 else 1 - share_y)
            for c in range(max(z0, 0), min(z0 + 2, nz)):
                total[labels[a, b, c]] += along_xy * (share_z if c == z0 else 1 - share_z)


@compiled
def label_shares(labels: Array, centres: Array, edges: Array, cells: Array, width: Array, out: Array) -> None:
    """Add to `out` (box, label) the share of each box that each label fills.

    labels : (x, y, z), counted from 0. centres : (box, 3). edges : (box, 3, edge). Both are in the image's indices.
    `cells` and `width` are as in `overlap.box_integrals`.
    """
    for box in range(len(centres)):
        centre, e, total = centres[box], edges[box], out[box]
        for a, b, c in np.ndindex(cells[0], cells[1], cells[2]):
            u = (a + 0.5) / cells[0] - 0.5
            v = (b + 0.5) / cells[1] - 0.5
            w = (c + 0.5) / cells[2] - 0.5
            x = e[0, 0] * u + e[0, 1] * v + e[0, 2] * w + centre[0]
            y = e[1, 0] * u + e[1, 1] * v + e[1, 2] * w + centre[1]
            z = e[2, 0] * u + e[2, 1] * v + e[2, 2] * w + centre[2]
            _add_cell(labels, x, y, z, width, total)
        for label in range(len(total)):
            total[label] /= cells[0] * cells[1] * cells[2]
