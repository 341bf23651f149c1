"""The truth and the signals of one simulated scan.

Each kind of randomness has a stream of its own, so switching on a disturbance leaves the noise as it was.
"""

from dataclasses import dataclass

import numpy as np

from mrsx.basis.brain import CONCENTRATIONS, MACROMOLECULES, typical_t2
from mrsx.basis.macromolecules import broad_signal
from mrsx.basis.relaxation import PURE_WATER, TISSUES, Timing, constants_for, visible
from mrsx.kernels.jit import Array, one_blas_thread
from mrsx.schema.cohort import WATER_PPM
from mrsx.simulate.anatomy import blur, slice_fractions, smooth_field

_ANATOMY, _BIOLOGY, _FIELD, _NOISE, _MOTION, _COILS, _WATER, _NUISANCE = range(8)
_COIL_CORRELATION = 0.4
_SIMULATED_FIELDS = np.array([63.9, 123.2, 297.2])


@dataclass(frozen=True)
class Settings:
    """The arguments of `simulate_cohort`."""

    seed: int
    grid: tuple[int, int]
    echo_time: tuple[float, ...]  # of each transient
    acquisition_start: tuple[float, ...]
    repetition_time: float
    frequency: float
    dwell: float
    points: int
    coils: int
    snr: float
    linewidth: float
    field_variation: float
    subject_scatter: float
    voxel_scatter: float
    group_effect: tuple[tuple[str, float], ...]
    macromolecules: float
    drift: float
    phase_scatter: float
    amplitude_jitter: float
    dropouts: int
    motion: float
    residual_water: float
    lipid: float
    blur: float
    lineshape: str


@dataclass(frozen=True)
class Scan:
    settings: Settings
    names: tuple[str, ...]
    number: int

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, self.number, stream])

    def _visible(self, name: str, echo_time: float) -> float:
        nearest = _SIMULATED_FIELDS[np.abs(np.log(_SIMULATED_FIELDS / self.settings.frequency)).argmin()]
        return visible(constants_for(nearest), name, Timing(echo_time, self.settings.repetition_time))

    def _seen(self, echo_time: float) -> Array:
        """(signal): the share that relaxation leaves. Over several echo times all decay with the typical T2."""
        if len(set(self.settings.echo_time)) == 1:
            return np.array([self._visible(name, echo_time) for name in self.names])
        decay = self._visible("metabolite", echo_time) / self._visible("metabolite", 0.0)
        return decay * np.array([self._visible(name, 0.0) for name in self.names])

    def fractions(self) -> Array:
        return blur(slice_fractions(self.settings.grid, self.rng(_ANATOMY)), self.settings.blur)

    def _biology(self) -> tuple[Array, Array]:
        """Factors on the typical concentrations: this person's (signal), and each voxel's (i, j, signal)."""
        s, rng = self.settings, self.rng(_BIOLOGY)
        person = np.exp(s.subject_scatter * rng.normal(size=len(self.names)))
        person *= [1 + dict(s.group_effect).get(name, 0) * (self.number % 2) for name in self.names]
        local = blur(rng.normal(size=(*s.grid, len(self.names))), s.blur)
        return person, np.exp(s.voxel_scatter * local)

    def _content(self, fractions: Array) -> Array:
        """(i, j, signal): mmol per litre of the voxel."""
        pure = np.array([CONCENTRATIONS.get(name, (1.0, 1.0)) for name in self.names]).T
        person, local = self._biology()
        return fractions[..., :2] @ pure * person * local

    def further_truth(self) -> dict[str, Array]:
        """Variables (voxel) or (voxel, metabolite) that a kind of scan adds to the cohort."""
        return {}

    def truth(self) -> dict[str, Array]:
        """Per voxel: the fractions, and each signal's amplitude and concentration in tissue."""
        fractions, echoes = self.fractions(), set(self.settings.echo_time)
        content = self._content(fractions)
        amplitude = content * self._seen(min(echoes) if len(echoes) == 1 else 0.0)
        maps = {"amplitude": amplitude, "concentration": content / (1 - fractions[..., 2:]), "tissue": fractions}
        return {name: values.reshape(-1, values.shape[-1]) for name, values in maps.items()}

    def _envelope(self, tau: Array, *, nominal: bool = False) -> Array:
        """(voxel, time): the shift, phase and lineshape of each voxel, with a FWHM of about `linewidth`."""
        s, rng = self.settings, self.rng(_FIELD)
        hertz, phase, spread = (smooth_field(s.grid, rng).reshape(-1, 1) * s.field_variation for _ in range(3))
        if nominal:
            hertz = phase = spread = np.zeros((1, 1))
        decay = np.pi * s.linewidth * s.frequency * np.exp(0.12 * spread) * np.abs(tau)
        shape = {
            "lorentzian": lambda: np.exp(-decay),
            "voigt": lambda: np.exp(-0.5 * decay - (0.695 * decay) ** 2 / (4 * np.log(2))),
            "split": lambda: np.exp(-0.55 * decay) * (0.7 + 0.3 * np.exp(1.5j * decay * np.sign(tau))),
        }[s.lineshape]()
        return shape * np.exp(1j * (0.3 * phase + 2 * np.pi * 0.02 * s.frequency * hertz * tau))

    def _sensitivities(self) -> tuple[Array, Array]:
        """(voxel, coil) of unit length, and the matrix that correlates the coils' noise."""
        s, rng = self.settings, self.rng(_COILS)
        if s.coils == 1:
            return np.ones((s.grid[0] * s.grid[1], 1)), np.ones((1, 1))
        fields = [0.4 * smooth_field(s.grid, rng) + 2j * smooth_field(s.grid, rng) for _ in range(s.coils)]
        gains = np.exp(np.stack(fields, axis=-1).reshape(-1, s.coils))
        correlation = _COIL_CORRELATION ** np.abs(np.arange(s.coils)[:, None] - np.arange(s.coils))
        mixing = rng.uniform(0.7, 1.3, (s.coils, 1)) * np.linalg.cholesky(correlation)
        return gains / np.linalg.norm(gains, axis=1, keepdims=True), mixing

    def _noise(self, stream: int, transients: int, sd: float) -> Array:
        """(voxel, coil, transient, time)."""
        s = self.settings
        draws = self.rng(stream).standard_normal((*s.grid, s.coils, 2 * transients * s.points), np.float32)
        draws = blur(draws, s.blur, keep_variance=True)
        draws = self._sensitivities()[1] @ draws if s.coils > 1 else draws
        return (draws * sd).astype(np.float32, order="C").view(np.complex64).reshape(-1, s.coils, transients, s.points)

    def _height(self, signal: Array, tau: Array) -> float:
        shaped = signal * self._envelope(tau, nominal=True)[0]
        return float((np.fft.fft(shaped, 4 * len(tau)) - shaped[0] / 2).real.max())

    def _nominal_height(self, signals: Array) -> float:
        """The tallest peak at the shortest echo time, in an even mix of grey and white matter."""
        s = self.settings
        typical = np.array([np.mean(CONCENTRATIONS.get(name, 1.0)) for name in self.names])
        tau = s.acquisition_start[int(np.argmin(s.echo_time))] + np.arange(s.points) * s.dwell
        return self._height(0.95 * self._seen(min(s.echo_time)) * typical @ signals[0], tau)

    def _noise_sd(self, signals: Array) -> float:
        s = self.settings
        return self._nominal_height(signals) / s.snr * np.sqrt(len(s.echo_time) / s.points)

    def _disturbances(self, tau: Array) -> tuple[Array, Array]:
        """(transient, time): the loss of signal, and the turn. The noise turns too, which leaves it as white."""
        s, rng, count = self.settings, self.rng(_MOTION), len(tau)
        phase, gain, order = rng.normal(size=count), rng.normal(size=count), rng.permutation(count)
        moved = np.arange(count) >= rng.uniform(0.6, 0.85) * count
        hertz = s.drift * np.linspace(-1, 1, count) * (count > 1) + s.motion * moved
        gain = (1 + s.amplitude_jitter * gain) * (order >= s.dropouts)
        turn = np.exp(1j * (s.phase_scatter * phase[:, None] + 2 * np.pi * hertz[:, None] * tau))
        return gain[:, None] * np.exp(-np.pi * s.motion * moved[:, None] * np.abs(tau)), turn.astype(np.complex64)

    def _nuisance(self, tau: Array, height: float) -> Array:
        """(voxel, time): residual water and fat, each at a phase of its own."""
        s, rng = self.settings, self.rng(_NUISANCE)
        water = np.exp(-6 * np.abs(tau)) + 0.35 * np.exp(-12 * np.abs(tau) + 1j * (1 + 0.3 * s.frequency * tau))
        chain, methyl = (broad_signal(name, tau, s.frequency, WATER_PPM) for name in ("Lip13a", "Lip09"))
        fat = chain + 0.25 * methyl
        phases = [np.exp(1j * smooth_field(s.grid, rng).reshape(-1, 1)) for _ in range(2)]
        parts = zip((s.residual_water, s.lipid), (water, fat), phases, strict=True)
        return sum((size * height / self._height(line, tau) * line * phase for size, line, phase in parts), 0j * tau)

    def _clean(self, basis: Array, echo_time: float, tau: Array, height: float) -> Array:
        """(voxel, time) without noise, from the basis (signal, time) of one echo. `height` is that of NAA."""
        s, fractions = self.settings, self.fractions()
        content = self._content(fractions).reshape(-1, len(self.names))
        tissue = 1 - fractions[..., 2].reshape(-1, 1)
        early = 2 * np.minimum(tau, 0)  # before the top, T2 has had less time to act
        rate = 1 / typical_t2("NAA", s.frequency)
        clean = (content * self._seen(echo_time)) @ basis * np.exp(-early * rate)
        broad = sum(k * broad_signal(n, tau, s.frequency, WATER_PPM) for n, k in MACROMOLECULES.items())
        left = np.exp(-(echo_time + early) / typical_t2("MM", s.frequency))
        clean += s.macromolecules * tissue * broad * left
        if s.residual_water or s.lipid:
            clean += self._nuisance(tau, height)
        return clean * self._envelope(tau)

    def fid(self, signals: Array) -> Array:
        """(voxel, coil, transient, time), from the basis (echo, signal, time) at the sorted, distinct echo times."""
        s = self.settings
        echoes, first, which = np.unique(s.echo_time, return_index=True, return_inverse=True)
        tau = np.array(s.acquisition_start)[:, None] + np.arange(s.points) * s.dwell
        with one_blas_thread():
            out = self._noise(_NOISE, len(tau), self._noise_sd(signals))
            gains, turns = self._disturbances(tau)
            for e, (echo_time, times) in enumerate(zip(echoes, tau[first], strict=True)):
                clean = self._clean(signals[e], echo_time, times, self._nominal_height(signals))
                seen = clean[:, None] * self._sensitivities()[0][..., None]
                for transient in np.flatnonzero(which == e):
                    out[:, :, transient] += seen * gains[transient]
        out *= turns
        return out

    def _clean_water(self, tau: Array) -> Array:
        """(voxel, time) without noise."""
        s = self.settings
        content = constants_for(s.frequency)["water_content"]
        shares = [content[name] * self._visible(name, min(s.echo_time)) for name in TISSUES]
        return 2 * PURE_WATER * self.fractions().reshape(-1, 1, 3) @ shares * self._envelope(tau)

    def water(self, signals: Array) -> Array:
        """(voxel, coil, time), at the shortest echo time."""
        s = self.settings
        with one_blas_thread():
            clean = self._clean_water(np.arange(s.points) * s.dwell)[:, None]
            noise = self._noise(_WATER, 1, self._noise_sd(signals) / 2)[:, :, 0]
        return (clean * self._sensitivities()[0][..., None] + noise).astype(np.complex64)
