"""A run of voxels, fitted in one compiled call."""

from typing import Any, NamedTuple

import numpy as np

from mrsx.kernels.dense import copy
from mrsx.kernels.jit import Array, compiled
from mrsx.kernels.lcm.convergence import Outcome
from mrsx.kernels.lcm.first_stage import begin, linear_steering, survey
from mrsx.kernels.lcm.last_stage import finish
from mrsx.kernels.lcm.lineshape import Lineshape
from mrsx.kernels.lcm.model import Problem, evaluate
from mrsx.kernels.lcm.plan import Labels
from mrsx.kernels.lcm.recording import Recording
from mrsx.kernels.lcm.report import estimate, measure
from mrsx.kernels.lcm.search import Search
from mrsx.kernels.lcm.state import Context
from mrsx.kernels.lcm.window import set_background_aside
from mrsx.kernels.references import by_reference


@by_reference
class Fits(NamedTuple):
    """Each array has a row for each voxel."""

    x: Array  # (voxel, parameter)
    findings: Any  # records of `FINDINGS`
    measures: Any  # records of `MEASURES`
    estimates: Array  # (voxel, `ESTIMATES`, label)
    curves: Array  # (voxel, 3, echo, bin): phased data, signals and residual. It has no rows if they are not wanted.


@compiled
def fit_each(
    context: Context,
    recording: Recording,
    search: Search,
    shape: Lineshape,
    labels: Labels,
    fids: Array,
    noise: float,
    whole: bool,
    signals: Array,
    problem: Problem,
    out: Fits,
) -> Outcome:
    """Fit finite signals (voxel, echo, time). `signals`, `problem` and the outcome are left as of the last.

    noise : the SD of one bin, where it is to be another than that of the data; or else NaN.
    whole : False stops after the first stage, which finds the shift and the phase.
    """
    model, work = context.model, context.work
    linear = linear_steering(context, problem)
    outcome = Outcome(np.inf, 0, False, linear, linear)
    cut = np.empty(problem.data.shape)
    for v in range(len(fids)):
        found, x = out.findings[v], out.x[v]
        survey(recording, fids[v], problem.weight, found, signals)
        found.noise = noise if noise > 0 else found.noise
        measured = not (noise > 0 or recording.noise > 0)
        outcome = begin(context, recording, search, linear, signals, measured, problem, found, x, cut)
        if found.mirrored or not np.isfinite(found.cost):
            continue
        if whole:
            outcome = finish(context, problem, found, x, cut)
            x = x[: len(outcome.fisher)]
            estimate(labels, context.priors.free, model.first_shape, found.noise, x, outcome.fisher, out.estimates[v])
        else:
            x = x[: model.first_shape]
            set_background_aside(model, problem, work, x, cut)
            evaluate(model, problem, work, x)
        measures = out.measures[v]
        measure(
            model, work, context.window, shape, labels.metabolites, problem.weight, found, x, outcome.fisher, measures
        )
        for e in range(len(signals) if len(out.curves) else 0):
            for j in range(len(model.position)):
                out.curves[v, 0, e, j] = work.phased[e, 0, j] + problem.background[e, j]
            copy(work.fitted[e], out.curves[v, 1, e])
            copy(work.residual[e], out.curves[v, 2, e])
    return outcome
