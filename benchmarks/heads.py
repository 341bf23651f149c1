"""Whole heads in 2D or 3D, built otherwise than those of `simulate_cohort`, so that no step is tuned to those.

They have no water reference, no tissue fractions and no macromolecules. Their lipid is Lorentzian, and its shift,
width, phase and composition vary round the scalp. Lengths are shares of the field of view's half width.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr

import mrsx

# mM, and the ppm at which the box moves the whole signal.
_BRAIN = {
    "NAA": (12.0, 2.01),
    "Cr": (8.0, 3.03),
    "GPC": (1.8, 3.21),
    "Glu": (9.0, 2.35),
    "Gln": (2.5, 2.44),
    "Ins": (5.5, 3.56),
    "Lac": (0.4, 1.31),
}
_TUMOUR = {"NAA": 2.0, "Cr": 4.0, "GPC": 4.5, "Glu": 4.0, "Lac": 10.0}
_FAT = {0.9: 0.16, 1.3: 1.0, 1.58: 0.1, 2.04: 0.15, 2.25: 0.1, 2.77: 0.02}
VOXEL_MM = 10.0


@cache
def basis(frequency: float = 123.2, echo_time: float = 0.03, points: int = 512) -> xr.DataArray:
    sampling = {"frequency": frequency, "dwell": 0.1232 / frequency, "points": points}
    return mrsx.simulate_basis("press", echo_time=echo_time, metabolites=list(_BRAIN), **sampling)


@dataclass(frozen=True)
class Head:
    grid: tuple[int, ...] = (24, 24)
    seed: int = 0
    scalp: float = 60.0  # height of its lipid over that of NAA
    ring: tuple[float, float] = (1.12, 1.25)  # of the brain's radius
    radii: tuple[float, ...] = (0.66, 0.74, 1.6)
    middle: tuple[float, ...] = (0.0, 0.0, 0.0)
    fat_varies: float = 1.0
    fat_width: float = 0.14  # ppm
    field: float = 15.0  # Hz at the rim of the brain
    hamming: bool = False
    box: tuple[float, ...] | None = None  # voxels
    displacement: tuple[float, ...] = (0.0, 0.0, 0.0)  # voxels per ppm
    recorded: bool = True  # whether the header has the box
    lesion: float | None = None  # height of its lipid over that of NAA
    lesion_at: tuple[float, float, float] = (0.35, 0.2, 0.25)  # and its radius, in radii of the brain
    lactate: float = 0.4  # mM in the brain
    residual_water: float = 0.0  # height over that of NAA
    snr: float = 30.0
    frequency: float = 123.2
    echo_time: float = 0.03
    points: int = 512

    @property
    def _fine(self) -> int:
        return 4 if len(self.grid) == 2 else 2

    def _cells(self) -> list[np.ndarray]:
        """Voxels from the middle of the grid, along each axis."""
        return np.meshgrid(*[np.arange(n * self._fine) / self._fine - (n - 1) / 2 for n in self.grid], indexing="ij")

    def _cut(self, fine: np.ndarray) -> np.ndarray:
        """(voxel, ...): keep the middle of k-space."""
        for axis, n in enumerate(self.grid):
            k = np.arange(n) - n // 2
            window = 0.54 + 0.46 * np.cos(2 * np.pi * k / n) if self.hamming else np.ones(n)
            apart = np.arange(n)[:, None] - np.arange(n * self._fine) / self._fine
            weights = np.exp(2j * np.pi * apart[..., None] * k / n) @ window / (n * self._fine)
            fine = np.moveaxis(np.tensordot(weights.astype(np.complex64), fine, (1, axis)), 0, axis)
        return fine.reshape(-1, *fine.shape[len(self.grid) :])

    def _at_voxels(self, fine: np.ndarray) -> np.ndarray:
        return fine[(slice(None, None, self._fine),) * len(self.grid)].ravel()

    def _excited(self, ppm: float) -> np.ndarray:
        share = np.ones(self._cells()[0].shape)
        for cells, side, drift in zip(self._cells(), self.box or (), self.displacement, strict=False):
            share = share * np.clip(0.5 + self._fine * (side / 2 - np.abs(cells - drift * (ppm - 2.5))), 0, 1)
        return share

    def _line(self, ppm: np.ndarray | float, width: np.ndarray | float, time: np.ndarray) -> np.ndarray:
        rate = np.asarray(np.pi * self.frequency * (2j * (4.65 - ppm) - width))
        return np.exp((rate[..., None] * time).astype(np.complex64))

    def cohort(self) -> xr.Dataset:
        """One scan, with `true_amplitude` at full excitation, `radius` in those of the brain, and `in_lesion`."""
        rng, signals = np.random.default_rng(self.seed), basis(self.frequency, self.echo_time, self.points)
        time = signals["time"].values
        places = zip(self._cells(), self.grid, self.middle, self.radii, strict=False)
        x, y, *z = [(cells / (n / 2) - middle) / radius for cells, n, middle, radius in places]
        radius, angle = np.sqrt(x**2 + y**2 + sum(each**2 for each in z)), np.arctan2(y, x)
        brain, ring = radius < 1, (radius > self.ring[0]) & (radius < self.ring[1])
        from_lesion = np.sqrt((x - self.lesion_at[0]) ** 2 + (y - self.lesion_at[1]) ** 2 + sum(e**2 for e in z))
        lesion = brain & (from_lesion < self.lesion_at[2]) & (self.lesion is not None)

        usual = {name: amount for name, (amount, _) in _BRAIN.items()} | {"Lac": self.lactate}
        amounts = {name: np.where(lesion, _TUMOUR.get(name, usual[name]), usual[name]) * brain for name in usual}
        amounts["Cr"] = amounts["Cr"] * (1 + 0.1 * np.cos(5 * x + rng.uniform(0, 6)) * np.cos(4 * y))
        shapes = signals.sel(metabolite=list(usual)).values.reshape(len(usual), -1) * self._line(4.65, 0.045, time)
        height = np.abs(np.fft.fft(usual["NAA"] * shapes[0], 4 * len(time))).max()
        excited = np.stack([amounts[name] * self._excited(ppm) for name, (_, ppm) in _BRAIN.items()], axis=-1)
        fine = excited.astype(np.float32) @ shapes.astype(np.complex64)

        fatty = (ring & (self.scalp > 0)) | lesion

        def wave(size: float) -> np.ndarray:
            return self.fat_varies * size * ring[fatty] * np.sin(rng.integers(1, 5) * angle[fatty] + rng.uniform(0, 6))

        size = np.where(lesion, self.lesion or 0, self.scalp)[fatty] * (1 + wave(0.3)) * np.exp(1j * wave(0.5))
        size *= height * np.pi * self.fat_width * self.frequency * time[1]
        shift, width = wave(0.03), self.fat_width * (1 + wave(0.25))
        for ppm, share in _FAT.items():
            own = size * share * self._excited(ppm)[fatty] * (1 + wave(0.15))
            fine[fatty] += own[:, None] * self._line(ppm + shift, width, time)
        water = self.residual_water * height * np.pi * 0.06 * self.frequency * time[1] * (brain | ring)
        fine += (water * self._excited(4.65) * np.exp(2j * x))[..., None].astype("c8") * self._line(4.65, 0.06, time)

        turn = rng.uniform(0, 2 * np.pi)
        pattern = (radius**2 * np.cos(2 * angle + turn), radius * np.cos(angle + turn), 2 * radius**2 - 1)[
            self.seed % 3
        ]
        hertz = self.field * np.clip(pattern, -1.3, 1.3)
        fine *= np.exp((-2j * np.pi * hertz[..., None] * time).astype(np.complex64))
        fid = self._cut(fine) * np.exp(1j * rng.uniform(0, 6))
        fid += height / self.snr / np.sqrt(len(time)) * rng.normal(size=(*fid.shape, 2)).view(complex)[..., 0]

        affine = np.diag([VOXEL_MM] * 3 + [1.0])
        affine[: len(self.grid), 3] = -VOXEL_MM * (np.array(self.grid) - 1) / 2
        box = np.diag([*VOXEL_MM * np.array([*self.box, 1][:3]), 1]) if self.box and self.recorded else None
        header = {"dwell": time[1], "frequency": self.frequency, "echo_time": self.echo_time, "sequence": "press"}
        ds = mrsx.from_array(fid, ("voxel", "time"), grid=self.grid, affine=affine, excited_box=box, **header)
        named = {"tNAA": "NAA", "tCr": "Cr", "tCho": "GPC", "Lac": "Lac"}
        truth = np.stack([np.abs(self._cut(amounts[name])) for name in named.values()], axis=-1)
        shares = np.stack([self._cut(self._excited(_BRAIN[name][1])).real for name in named.values()], axis=-1)
        maps = {"radius": radius, "in_lesion": lesion, "true_field_offset": hertz}
        for name, values in maps.items():
            ds[name] = ("subject", "voxel"), self._at_voxels(values)[None]
        for name, values in (("true_amplitude", truth), ("true_excited_share", shares)):
            ds[name] = ("subject", "voxel", "metabolite"), values[None]
        return ds.assign_coords(metabolite=np.array(list(named), object))

    def basis(self) -> xr.DataArray:
        return basis(self.frequency, self.echo_time, self.points)
