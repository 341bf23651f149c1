"""The result of a fit."""

from enum import IntEnum

from mrsx.schema.core import SIGNAL, VOXEL, Variable


class Status(IntEnum):
    NOT_RUN = 0
    OK = 1
    NOT_FINITE = 2
    EMPTY = 3
    LOW_SIGNAL = 4  # keeps its fitted values, as does NOT_CONVERGED
    NOT_CONVERGED = 5
    MIRRORED = 6
    NO_BASIS = 7  # the basis is for another field or other echo times than this scan


# Dropping weak or slowly converging voxels would bias every mean.
WITH_VALUES = (Status.OK, Status.LOW_SIGNAL, Status.NOT_CONVERGED)


_FLAGS = {"flag_values": [int(s) for s in Status], "flag_meanings": " ".join(s.name.lower() for s in Status)}

FIT = {
    "amplitude": Variable(SIGNAL, "float64", "", "amplitude, in the scale of the basis"),
    "crlb": Variable(SIGNAL, "float64", "", "Cramér-Rao bound of the amplitude, as an SD, with the priors"),
    "ratio": Variable(SIGNAL, "float64", "", "amplitude over that of the reference"),
    "ratio_crlb": Variable(SIGNAL, "float64", "", "Cramér-Rao bound of the ratio, as an SD"),
    "t2": Variable(SIGNAL, "float64", "s", "transverse relaxation time, from several echo times"),
    "t2_crlb": Variable(SIGNAL, "float64", "s", "Cramér-Rao bound of T2, as an SD"),
    "snr": Variable(VOXEL, "float64", "", "tallest fitted metabolite peak over the noise SD of one channel"),
    "fwhm": Variable(VOXEL, "float64", "Hz", "full width at half height of the fitted lineshape"),
    "shift": Variable(VOXEL, "float64", "ppm", "where the peaks lie, less where they belong"),
    "phase": Variable(VOXEL, "float64", "rad", "zero-order phase of the data, at the middle of the window"),
    "noise": Variable(VOXEL, "float64", "", "noise SD of one channel of the averaged signal, per time point"),
    "misfit": Variable(VOXEL, "float64", "", "RMS of the residual over the noise SD; just below 1 for a perfect model"),
    "unexplained": Variable(VOXEL, "float64", "", "size of the residual beyond the noise, over that of the signals"),
    "delay": Variable(VOXEL, "float64", "s", "how much later than the basis the signal starts, by its phase slope"),
    "lineshape_freedom": Variable(VOXEL, "float64", "", "prior SD of the line's departure from a Voigt; 0 for none"),
    "stiffness": Variable(VOXEL, "float64", "ppm", "width of the window per degree of freedom of the baseline"),
    "iterations": Variable(VOXEL, "int16", "", "steps taken by the optimiser", fill=0),
    "status": Variable(VOXEL, "uint8", "", "outcome of the fit", fill=0, attrs=_FLAGS),
    "window": Variable(("subject", "end"), "float64", "ppm", "the range fitted, as far as the bandwidth allowed"),
    "signal_per_proton": Variable(("subject",), "float64", "", "first point of one proton's signal in the basis"),
}

_SPECTRUM = (*VOXEL, "echo", "bin")
MODEL = {
    "ppm": Variable(("subject", "bin"), "float64", "ppm", "chemical shift"),
    "data": Variable(_SPECTRUM, "float64", "", "real part of the phased, referenced spectrum", ("echo",)),
    "model": Variable(_SPECTRUM, "float64", "", "fitted spectrum, baseline included", ("echo",)),
    "baseline": Variable(_SPECTRUM, "float64", "", "spline baseline", ("echo",)),
    "residual": Variable(_SPECTRUM, "float64", "", "data less model", ("echo",)),
    "components": Variable((*VOXEL, "echo", "signal", "bin"), "float64", "", "each fitted signal", ("echo",)),
}
