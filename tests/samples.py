"""A small file of each format that mrsx parses, and how to read it."""

import json

import numpy as np
from helpers import AXIS, write_image, write_mrs

import mrsx
from benchmarks.simulated import line


def _rows(values, per_line, form):
    flat = np.ascontiguousarray(values).view(float)
    return "".join(
        "".join(format(v, form) for v in flat[n : n + per_line]) + "\n" for n in range(0, len(flat), per_line)
    )


def basis_text(signal):
    return (
        " $SEQPAR\n ECHOT = 30.,\n HZPPPM = 123.2\n $END\n"
        f" $BASIS1\n FMTBAS = '(6E13.5)',\n BADELT = 0.0005,\n NDATAB = {len(signal)}\n $END\n"
        " $BASIS\n METABO = 'NAA',\n CONC = 4.,\n TRAMP = 2.,\n VOLUME = 1.,\n ISHIFT = 3\n $END\n"
    ) + _rows(np.roll(np.fft.fft(signal), 3) * 2, 6, "13.5E")


def raw_text(signal):
    return " $NMID\n ID = 'Müller', FMTDAT = '(2E15.6)'\n TRAMP = 2., VOLUME = 8.\n $END\n" + _rows(
        4 * signal, 2, "15.6E"
    )


def jmrui_text(signal):
    return (
        f"jMRUI Data Textfile\n\nPointsInDataset: {len(signal)}\nDatasetsInFile: 1\nSamplingInterval: 5E-1\n"
        "TransmitterFrequency: 1.232E8\nNameOfPatient: Müller\n\nSignal and FFT\nsig(real)\tsig(imag)\n"
        "Signal 1 out of 1 in file\n"
    ) + "".join(f"{value.real:.6E}\t{-value.imag:.6E}\n" for value in signal)


CSV = (
    "Row, Col, NAA, NAA %SD, NAA/Cr+PCr, Cr+PCr, Cr+PCr %SD, Cr+PCr/Cr+PCr\n2, 3, 12.0, 4, 1.5, 8.0, 5, 1.0\n3, 3, "
    "0.0, 999, 0.0, 7.0, 6, 1.0\n"
)
TABLE = """ LCModel
$$CONC 3 lines in following concentration table = NCONC+1
    Conc.  %SD /Cr+PCr  Metabolite
 1.20E+01   4%   1.500 NAA
 8.00E+00   5%   1.000 Cr+PCr

$$MISC 1 lines in following misc. output table
  FWHM = 0.046 ppm    S/N =  21
"""
MANIFEST = "subject,file,age,group\n007,scan.nii,31.5,control\n008,scan.nii,40,patient\n"
CATALOG = (
    "sources:\n  a:\n    driver: mrsx.open_cohort\n    args: {source: scan.nii}\n    metadata: {options: {seed: 1}}\n"
)
SPINS = "Mine:\n  groups:\n    - shifts: [1.3, 4.1]\n      couplings: {1-2: 7.0}\n      times: 2\n"
SPAR = """! GYROSCAN spectro parameter file.
scan_id : PRESS Müller
patient_position : "head_first"
patient_orientation : "supine"
samples : 32
rows : 4
synthesizer_frequency : 127767273
sample_frequency : 2000
nucleus : 1H
echo_time : 52.5
repetition_time : 1000
volume_selection_enable : "yes"
ap_size : 16
lr_size : 14
cc_size : 24
ap_off_center : 6.5
lr_off_center : 0.5
cc_off_center : 43
ap_angulation : 0
lr_angulation : 0
cc_angulation : 0
phase_encoding_enable : "yes"
phase_encoding_direction : "trans"
phase_encoding_fov : 20
slice_thickness : 24
slice_distance : 12
nr_of_slices_for_multislice : 2
Spec.image in plane transf : "plusB-minA"
dim2_pnts : 2
dim3_pnts : 2
"""


def write_sdat(path, rows):
    """SDAT holds VAX floats: four times the value, with the two halves swapped."""
    floats = 4 * np.asarray(rows).conj().astype("c8").ravel().view("f4")
    path.write_bytes(floats.view("u2").reshape(-1, 2)[:, ::-1].tobytes())
    return path


def osprey_fields(signals, names):
    """Osprey's signals are the conjugates of ours."""
    numbers = {"dwelltime": 5e-4, "Bo": 123.2 / 42.577, "te": 30.0, "centerFreq": 4.65}
    return {"fids": np.transpose(signals).conj(), "name": np.array(names, object), **numbers}


_SIGNAL = line(2.0, 32, fwhm=100)
_JSON = {"basis_re": list(_SIGNAL.real), "basis_im": list(_SIGNAL.imag), "basis_dwell": 5e-4, "basis_centre": 123.2}


def _scan(folder):
    return write_mrs(folder / "scan.nii", _SIGNAL)


def _text(text):
    return lambda folder: _scan(folder) and text.encode()


def _open(path, **options):
    return mrsx.open_cohort(path, **options).compute(scheduler="sync")


SAMPLES = {
    "a.basis": (_text(basis_text(_SIGNAL)), mrsx.read_basis),
    "a.json": (_text(json.dumps({"basis": _JSON})), mrsx.read_basis),
    "a.RAW": (_text(raw_text(_SIGNAL)), lambda path: _open(path, **AXIS)),
    "a.txt": (_text(jmrui_text(_SIGNAL)), _open),
    "a.spar": (lambda folder: write_sdat(folder / "a.sdat", [_SIGNAL] * 8) and SPAR.encode(), _open),
    "scan.json": (_text('{"EchoTime": 0.03, "FlipAngle": [90], "VOI": [1]}'), lambda p: _open(p.with_suffix(".nii"))),
    "tissue.json": (_text('{"GM": 0.5, "WM": 0.3, "CSF": 0.2}'), lambda p: _open(p.with_name("scan.nii"), tissue=p)),
    "a.nii": (lambda folder: _scan(folder).read_bytes(), _open),
    "mask.nii": (
        lambda folder: _scan(folder) and write_image(folder / "m.nii", np.ones((2, 2, 2))).read_bytes(),
        lambda path: _open(path.with_name("scan.nii"), mask=path),
    ),
    "manifest.csv": (_text(MANIFEST), _open),
    "lcmodel.csv": (_text(CSV), mrsx.read_results),
    "a.table": (_text(TABLE), mrsx.read_results),
    "catalog.yaml": (_text(CATALOG), lambda path: dict(mrsx.open_catalog(path))),
    "spins.yaml": (
        _text(SPINS),
        lambda path: mrsx.simulate_basis("fid", points=32, metabolites=["Mine"], spin_systems=path, **AXIS),
    ),
}
