"""What preprocessing estimates, and what water scaling gives."""

from mrsx.schema.core import SIGNAL, VOXEL, Variable

_TRANSIENT = (*VOXEL, "acquisition")

# In their order. Each that has been done is an attribute of the cohort.
STEPS = {
    "combine_coils": "coil combination",
    "align_transients": "alignment of transients",
    "reject_outliers": "rejection of outliers",
    "correct_eddy_currents": "eddy-current correction",
    "reference_spectra": "referencing",
    "remove_water": "removal of residual water",
}

PREPROCESSING = {
    "coil_weights": Variable((*VOXEL, "channel"), "complex64", "", "weight of each coil"),
    "transient_shift": Variable(_TRANSIENT, "float32", "Hz", "frequency taken out of each transient"),
    "transient_phase": Variable(_TRANSIENT, "float32", "rad", "phase taken out of each transient"),
    "outlier_score": Variable(
        ("subject", "acquisition"), "float32", "", "distance from the other transients, over the usual distance"
    ),
    "eddy_phase": Variable(VOXEL, "float32", "rad", "RMS of the reference's phase about a line; NaN if not corrected"),
    "removed": Variable(VOXEL, "float32", "", "height of the water or lipid removed, over that of what is left"),
    "reference_shift": Variable(VOXEL, "float32", "ppm", "shift taken out by referencing"),
    "reference_phase": Variable(VOXEL, "float32", "rad", "phase taken out by referencing"),
}

WATER_FLAGS = {"ok": 1, "no_water": 2, "no_tissue": 3, "no_timing": 4, "not_water": 5}
_FLAGS = {"flag_values": [0, *WATER_FLAGS.values()], "flag_meanings": " ".join(["not_run", *WATER_FLAGS])}
_PER_TISSUE = ("subject", "compartment")

QUANTITIES = {
    "concentration": Variable(SIGNAL, "float64", "mM", "mmol per litre of tissue, CSF excluded"),
    "concentration_crlb": Variable(SIGNAL, "float64", "mM", "Cramér-Rao bound of the concentration, as an SD"),
    "molality": Variable(SIGNAL, "float64", "mmol/kg", "mmol per kg of tissue water"),
    "molality_crlb": Variable(SIGNAL, "float64", "mmol/kg", "Cramér-Rao bound of the molality, as an SD"),
    "mm_per_amplitude": Variable(SIGNAL, "float64", "mM", "turns an amplitude, or any error of it, into mM"),
    "water_amplitude": Variable(VOXEL, "float64", "", "first point of the water signal"),
    "water_concentration": Variable(VOXEL, "float64", "mM", "visible water per litre of tissue, after relaxation"),
    "metabolite_relaxation": Variable(("subject", "metabolite"), "float64", "", "one over the visible share"),
    "water_content": Variable(_PER_TISSUE, "float64", "g/ml", "water content assumed"),
    "water_t1": Variable(_PER_TISSUE, "float64", "s", "T1 of water assumed"),
    "water_t2": Variable(_PER_TISSUE, "float64", "s", "T2 of water assumed"),
    "metabolite_t1": Variable(("subject", "metabolite"), "float64", "s", "T1 assumed"),
    "metabolite_t2": Variable(("subject", "metabolite"), "float64", "s", "T2 assumed"),
    "tissue_assumed": Variable(VOXEL, "bool", "", "the voxel had no fractions, so typical ones were used", fill=False),
    "water_status": Variable(VOXEL, "uint8", "", "outcome of water scaling", fill=0, attrs=_FLAGS),
    "quality": Variable(VOXEL, "bool", "", "passes the limits on SNR, linewidth and residual", fill=False),
    "reason": Variable(VOXEL, "object", "", "why a voxel fails quality, in words", fill=""),
}
