"""All that is decided from the voxels of one grid together. The kernel of `prepare_grid`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrsx.kernels.excitation import Box, Edge
from mrsx.kernels.jit import Array
from mrsx.preprocessing.grid import box as boxes
from mrsx.preprocessing.grid.lesions import own_lipid
from mrsx.preprocessing.grid.lipid import find_removal
from mrsx.preprocessing.grid.mask import Regions, find_regions
from mrsx.preprocessing.grid.survey import Survey, as_signals
from mrsx.schema.grid import BoxSource, LeftOut
from mrsx.schema.sampling import Sampling

_OUTSIDE = 0.25  # a voxel with less of every singlet's box lies outside it
_MOST_LEFT = 2.0  # lipid over the brain's creatine
_MOST_REMOVED = 25.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """One scan's grid, and what is known of its box."""

    grid: tuple[int, ...]
    voxel_size: Array  # (axis), mm
    known: boxes.Known
    is_whole: bool  # no mask has been applied


@dataclass(frozen=True)
class Choices:
    auto_mask: bool
    scalp_removal: bool
    excitation_check: bool
    points: int


def _regions(survey: Survey, water: Array, tissue: Array, geometry: Geometry) -> tuple[Regions, boxes.Known]:
    """The regions, and what is known of the box, less a recorded one that does not hold the signal."""
    known, nowhere = geometry.known, np.zeros(len(water), bool)
    in_box = nowhere
    if known.recorded is not None:
        thick = known.recorded @ np.diag([*np.where(np.array(survey.grid) == 1, 1e4, 1), 1])
        in_box = Box(thick, np.zeros(3), (Edge(),) * 3).shares(survey.places, np.zeros(3)) >= _OUTSIDE
    if geometry.is_whole:
        regions = find_regions(survey, water, tissue, in_box)
    else:
        regions = Regions(survey.singlet > 0, ~nowhere, nowhere, nowhere)
    weights = survey.singlet * regions.signal
    if known.recorded is not None and weights[in_box].sum() < 0.4 * weights.sum():
        return _regions(survey, water, tissue, replace(geometry, known=replace(known, recorded=None)))
    return regions, known


def _left_out(regions: Regions, outside_box: Array) -> Array:
    cases = {
        LeftOut.OUTSIDE_THE_BOX: outside_box,
        LeftOut.SCALP: regions.scalp,
        LeftOut.OUTSIDE_THE_BRAIN: regions.no_tissue,
        LeftOut.NO_SIGNAL: ~regions.brain,
    }
    return np.select(list(cases.values()), [int(code) for code in cases], int(LeftOut.KEPT))


def _lipid(survey: Survey, regions: Regions, sampling: Sampling, choices: Choices) -> tuple[Survey, dict[str, Any]]:
    """The survey without the scalp's lipid, and what was done."""
    unit, has_scalp = survey.unit(regions.signal), regions.scalp.any()
    # Over several echo times, lipid would need a model of its decay.
    can_remove = choices.scalp_removal and has_scalp and len(sampling.echoes()[0]) == 1 and not sampling.start[0] < 0
    removal = None
    if can_remove:
        removal = find_removal(survey, regions, sampling.frequency)
    found: dict[str, Any] = {"lipid_removed": np.zeros(len(survey.places))}
    if removal is None:
        own = own_lipid(survey, regions.brain, regions.scalp, unit)
    else:
        own, taken = removal.own, (removal.amounts @ removal.signals).astype(np.complex64)
        found = {
            "lipid_removed": survey.lipid_of(taken) / unit,
            "scalp_signals": len(removal.signals),
            "scalp_amounts": removal.amounts,
            "scalp_shapes": as_signals(removal.signals, sampling, choices.points),
        }
        survey = replace(survey, spectra=survey.spectra - taken)
    left = survey.lipid / unit
    too_much = (left > _MOST_LEFT) | (found["lipid_removed"] > _MOST_REMOVED)
    # With no scalp in view, lipid cannot be told from that of a lesion.
    return survey, found | {
        "lipid": left,
        "own_lipid": own,
        "contaminated": too_much & ~own & regions.brain & has_scalp,
    }


def examine(
    survey: Survey, water: Array, tissue: Array, geometry: Geometry, sampling: Sampling, choices: Choices
) -> dict[str, Any]:
    """The variables of `schema.grid`, and what to subtract. Nothing for a scan in which no signal is found."""
    regions, known = _regions(survey, water, tissue, geometry)
    if not regions.signal.any() or not survey.unit(regions.signal) > 0:
        return {}
    survey, out = _lipid(survey, regions, sampling, choices)
    found = boxes.find_box(survey, regions.signal, regions.scalp, water, known)
    box = found.box
    water_share = np.where(np.nan_to_num(water).any(), box.shares(survey.places, found.water_moved), np.nan)
    has_drift = np.isin(found.source, [BoxSource.GIVEN, BoxSource.ESTIMATED])
    out |= {
        "box_ignored": geometry.known.recorded is not None and known.recorded is None,
        "field_offset": np.where(regions.signal, survey.shift * sampling.frequency, np.nan),
        "found_box": box.matrix,
        "displacement": np.where(has_drift, box.drift * geometry.voxel_size, np.nan),
        "displacement_source": found.source,
        "edge_width": np.array([edge.width for edge in box.edges]),
        "edge_rings": np.array([edge.rings for edge in box.edges]),
        "water_share": water_share,
    }
    if choices.excitation_check:
        out["excitation"] = boxes.judge(found, survey.places, water_share)
    if choices.auto_mask and geometry.is_whole:
        out["left_out"] = _left_out(regions, boxes.singlet_shares(box, survey.places).max(axis=0) < _OUTSIDE)
    return out
