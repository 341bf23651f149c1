"""The share of each voxel that lies inside the excited box, which moves with the chemical shift."""

from typing import NamedTuple

import numpy as np
import scipy.special

from mrsx.kernels.jit import Array

UNBOUNDED = 1e4  # voxels: the side of a box along an axis on which it has no faces
_RIM = 0.1  # of a side: common pulses move the box by up to that much between NAA and creatine
_SD_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


class Edge(NamedTuple):
    """How the voxels see a face of the box."""

    width: float = 0.0  # voxels: the FWHM of a Gaussian blur or the period of a sinc; 0 for plain means over voxels
    rings: bool = False  # a sinc, as from phase encoding with no filter

    def share(self, depth: Array) -> Array:
        """For voxels whose centres lie `depth` voxels inside the face."""
        if self.rings:
            return 0.5 + scipy.special.sici(np.pi * depth / self.width)[0] / np.pi
        if self.width:
            return scipy.special.ndtr(depth / (_SD_PER_FWHM * self.width))
        return np.clip(0.5 + depth, 0, 1)

    def between(self, place: Array, low: float, high: float) -> Array:
        return self.share(place - low) + self.share(high - place) - 1


class Box(NamedTuple):
    """An excited box in the indices of the grid. Its axes are in the order of the grid's nearest ones."""

    matrix: Array  # 4 x 4, from the cube -0.5 to 0.5
    drift: Array  # (axis), voxels per ppm
    edges: tuple[Edge, ...]

    @property
    def sides(self) -> Array:
        return np.linalg.norm(self.matrix[:3, :3], axis=0)

    def offsets(self, places: Array) -> Array:
        """(voxel, axis): voxels from the middle of the box along its own axes, for `places` (voxel, 3)."""
        to_cube = np.linalg.inv(self.matrix[:3, :3])
        return ((places - self.matrix[:3, 3])[:, None] * to_cube).sum(axis=-1) * self.sides

    def near_faces(self, places: Array) -> Array:
        """(voxel, axis): True for the voxels that reach into the rim."""
        return np.abs(self.offsets(places)) + 0.5 > (0.5 - _RIM) * self.sides + 0.01

    def shares(self, places: Array, moved: Array) -> Array:
        """(voxel), when the box has `moved` (axis) by so many voxels."""
        along = zip(self.edges, (self.offsets(places) - moved).T, self.sides / 2, strict=True)
        return np.prod([edge.between(offset, -half, half) for edge, offset, half in along], axis=0)
