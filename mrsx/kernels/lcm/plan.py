"""All that the fitter needs to know of a basis, a scan's axes and the user's options."""

from dataclasses import dataclass
from typing import NamedTuple

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.baseline import Spline
from mrsx.kernels.lcm.lineshape import Lineshape
from mrsx.kernels.lcm.model import Model
from mrsx.kernels.lcm.recording import Recording
from mrsx.kernels.lcm.search import Search
from mrsx.kernels.references import by_reference


@by_reference
class Priors(NamedTuple):
    """The parameters start at the means of their priors, which are in the `Model`."""

    precision: Array  # (parameter), of the Gaussian priors
    free: Array  # (parameter), bool
    caution: Array  # (parameter): curvature that only shortens steps, where data and priors give too little
    ratios: Array  # (prior, signal): numerator less its expected share of the denominator
    denominators: Array  # (prior, signal): times the amplitudes, the SD of each prior
    tails: Array  # (prior), as in a `Problem`
    least_spread: Array  # (prior): the SD that noise alone gives each


class Window(NamedTuple):
    """Bins count from 0 Hz in the twice zero-filled spectrum."""

    first: int
    hertz_per_bin: float
    frequency: float  # MHz


@by_reference
class Labels(NamedTuple):
    """What is reported of the signals."""

    weights: Array  # (label, signal): how the reported amplitudes add up from the parameters
    reference: int  # the label that ratios are taken to, or -1
    metabolites: Array  # (signal), bool


@dataclass(frozen=True)
class Plan:
    names: tuple[str, ...]  # of the signals: those of the basis, then those added
    scale: Array  # (signal): what each was divided by
    ppm: Array  # (bin)
    model: Model
    priors: Priors
    spline: Spline
    lineshape: Lineshape
    recording: Recording
    search: Search
    window: Window
    labels: Labels

    @property
    def size(self) -> int:
        return len(self.names)
