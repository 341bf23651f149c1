"""How a scan and its water reference were excited, read from the cohort's coordinates."""

import numpy as np
import xarray as xr

from mrsx.basis.relaxation import Timing
from mrsx.basis.sequences import recognise
from mrsx.schema.cohort import LONGEST_ECHO_TIME, LONGEST_REPETITION_TIME, stored_transients


def _known_or(value: float, fallback: float) -> float:
    return fallback if np.isnan(value) else value


def _possible(echo_time: float, repetition_time: float) -> tuple[float, float]:
    """A time that cannot be in seconds counts as unknown."""
    return (
        echo_time if 0 <= echo_time <= LONGEST_ECHO_TIME else np.nan,
        repetition_time if 0 < repetition_time <= LONGEST_REPETITION_TIME else np.nan,
    )


def timings(ds: xr.Dataset) -> list[tuple[Timing, Timing]]:
    """For each subject, that of the scan and that of its water.

    A joint fit of several echoes gives amplitudes at an echo time of zero. What the water does not record is taken
    from the scan, except an inversion.
    """
    count = ds.sizes["subject"]

    def column(name: str) -> list[float]:
        values = ds.variables.get(name)
        return values.values.tolist() if values is not None and values.dtype.kind in "fi" else [np.nan] * count

    echoes = np.where(stored_transients(ds), ds["echo_time"].transpose("subject", ...).values, np.nan)
    shortest = np.fmin.reduce(echoes, axis=1)
    several = np.fmax.reduce(echoes, axis=1) - shortest > 1e-7
    names = ("repetition_time", "excitation_flip_angle", "inversion_time", "mixing_time")
    own = {name: column(name) for name in names}
    theirs = {name: column(f"water_{name}") for name in ("echo_time", *names)}
    sequences = ds["sequence"].values if "sequence" in ds.variables else [""] * count
    pairs = []
    for s in range(count):
        sequence = recognise(str(sequences[s]))
        scan = Timing(
            *_possible(0.0 if several[s] else shortest[s], own["repetition_time"][s]),
            flip_angle=_known_or(own["excitation_flip_angle"][s], 90.0),
            inversion_time=own["inversion_time"][s],
            mixing_time=_known_or(own["mixing_time"][s], 0.0) if sequence in ("steam", None) else 0.0,
            sequence=sequence,
        )
        water = Timing(
            *_possible(
                _known_or(theirs["echo_time"][s], shortest[s]),
                _known_or(theirs["repetition_time"][s], scan.repetition_time),
            ),
            flip_angle=_known_or(theirs["excitation_flip_angle"][s], scan.flip_angle),
            inversion_time=theirs["inversion_time"][s],
            mixing_time=_known_or(theirs["mixing_time"][s], scan.mixing_time),
            sequence=sequence,
        )
        pairs.append((scan, water))
    return pairs
