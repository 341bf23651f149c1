"""All that the fitter needs to know of a basis, a scan's axes and the user's options."""

from dataclasses import dataclass

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.baseline import Spline
from mrsx.kernels.lcm.model import Model


@dataclass(frozen=True)
class Search:
    """The search for the peaks. Bins count from 0 Hz in the twice zero-filled spectrum."""

    template: Array  # (3, bin), for `correlate`
    first: int  # the template's first bin at the first lag
    lags: Array  # the shifts to try, in bins
    reach: int  # for `sharpen`
    echo: int  # the echo to search in
    phase: float | None  # the phase, if it is fixed
    shift: float | None  # the shift in rad/s, if it is fixed


@dataclass(frozen=True)
class Plan:
    names: tuple[str, ...]  # of the signals: those of the basis, then those added
    model: Model
    scale: Array  # (signal): what each was divided by
    metabolites: Array  # (signal), bool
    start: Array  # (parameter)
    precision: Array  # (parameter), of the Gaussian priors
    free: Array  # (parameter), bool
    caution: Array  # (parameter): curvature that only shortens steps, where data and priors give too little
    ratios: Array  # (prior, signal): numerator less its expected share of the denominator
    denominators: Array  # (prior, signal): times the amplitudes, the SD of each prior
    spline: Spline
    stiffness: float | None  # None to choose it for each spectrum
    search: Search
    first: int  # the window's first bin
    ppm: Array  # (bin)
    hertz_per_bin: float
    frequency: float
    points: int  # of the data
    noise_bands: tuple[tuple[int, Array], ...]  # the first bin and the trends of each
    noise: float | None  # SD of one channel of the average per time point, if the user knows it
    own_lorentz: float  # the decay that the basis already has
    own_gauss: float
    weights: Array  # (label, signal): how the reported amplitudes add up from the parameters
    reference: int | None  # the label that ratios are taken to

    @property
    def size(self) -> int:
        return len(self.names)
