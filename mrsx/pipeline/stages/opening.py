"""Opening a scan. The engine does it, with these options; the digest is that of the files' content."""

from mrsx.pipeline.option import File, Option
from mrsx.pipeline.stage import OPEN, Stage

OPENING = Stage(
    name=OPEN,
    title="Opening the scans",
    over="scan",
    options=(
        Option("water", File, None, "Water reference: one, or one for each scan.", repeats=True),
        Option("ecc", File, None, "Eddy-current reference, if not the water scan.", repeats=True),
        Option("mask", File, None, "Image of the voxels to fit.", repeats=True),
        Option("tissue", File, None, "A label image; GM, WM and CSF maps; or three fractions.", repeats=True),
        Option("labels", str, None, "Values in the label image, if not csf=1,gm=2,wm=3."),
        Option(
            "psf", str, None, "Weight the fractions by a point-spread function: sinc, hamming, or a FWHM in voxels."
        ),
        Option("dwell", float, None, "Dwell time, for files that lack it.", metavar="S"),
        Option("frequency", float, None, "Spectrometer frequency, likewise.", metavar="MHZ"),
        Option("echo_time", float, None, "Echo time, likewise.", metavar="S"),
        Option("repetition_time", float, None, "Repetition time, likewise.", metavar="S"),
        Option("acquisition_start", float, None, "Time from the echo top to the first point, likewise.", metavar="S"),
        Option("conjugate", bool, False, "Mirror the spectra, for files in the opposite sign convention."),
        Option("as_transients", bool, False, "The signals of a jMRUI file are repeats of one voxel."),
    ),
    essential=True,
    group=None,
)
