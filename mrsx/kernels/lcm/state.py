"""What the stages of a fit hand on to each other."""

from typing import Any, NamedTuple

import numpy as np

from mrsx.kernels.dense import dot
from mrsx.kernels.jit import Array, borrowing
from mrsx.kernels.lcm.baseline import Spline
from mrsx.kernels.lcm.jacobian import Curvature
from mrsx.kernels.lcm.model import Model, Problem, Work
from mrsx.kernels.lcm.plan import Priors, Window
from mrsx.kernels.references import by_reference

# What a fit finds beside its parameters. Those are in units of `noise`, with `lag`, `angle` and `slope` taken out.
FINDINGS = np.dtype(
    [
        ("used", "i8"),  # the points recorded
        ("points", "i8"),  # with zero-filling
        ("lag", "f8"),  # in bins
        ("angle", "f8"),
        ("slope", "f8"),  # rad/ppm
        ("noise", "f8"),  # SD of one bin of an echo of weight 1, if all points held noise as the first do
        ("scatter", "f8"),  # the SD that the bins do have, over that
        ("stiffness", "f8"),
        ("shape_scale", "f8"),
        ("variance", "f8"),  # of the residual, which the priors were weighed against
        ("cost", "f8"),
        ("steps", "i8"),
        ("converged", "?"),
        ("mirrored", "?"),
    ],
    align=True,
)
Findings = Any


@by_reference
class Context(NamedTuple):
    """The parts of a `Plan` that every stage needs, and the scratch space."""

    model: Model
    priors: Priors
    spline: Spline
    window: Window
    work: Work
    space: Curvature


@borrowing
def set_soft_ratios(priors: Priors, x: Array, variance: float, problem: Problem) -> None:
    """The priors on ratios, as wide as the amplitudes in `x` make them, and never tighter than the noise."""
    size = problem.ratios.shape[1]
    for row in range(len(problem.ratios)):
        spread = dot(priors.denominators[row], x, size) ** 2 + priors.least_spread[row] ** 2
        factor = np.sqrt(variance / spread)
        problem.tails[row] = priors.tails[row] / variance
        for m in range(size):
            problem.ratios[row, m] = priors.ratios[row, m] * factor
