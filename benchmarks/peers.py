"""Run the other fitters. They live outside this repository, and are given by path."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import mrsx
from mrsx.formats.lcmodel_results import read_table

# The key that LCModel's free release documents for all users.
_CONTROL = """ $LCMODL key=210387309 nunfil={points} deltat={dwell} hzpppm={frequency}
 filbas='{basis}' filraw='scan.RAW' lps=0 ltable=7 filtab='scan.table' $END
"""
_FSL_MRS = """
import sys, time
import numpy as np
from fsl_mrs.core import MRS
from fsl_mrs.utils import fitting, mrs_io
basis = mrs_io.read_basis(sys.argv[1])
basis.add_default_MM_peaks(gamma=40, sigma=30)
fids, dwell, frequency = np.load(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4])
start = time.perf_counter()
for fid in fids:
    mrs = MRS(FID=fid, basis=basis, cf=frequency, bw=1 / dwell, nucleus="1H")
    mrs.processForFitting()
    fitting.fit_FSLModel(mrs)
print((time.perf_counter() - start) / len(fids))
"""


def lcmodel(program: Path, ds: xr.Dataset, voxel: int, basis: Path) -> tuple[float, dict[str, float]]:
    """The seconds of one fit with LCModel's defaults and no plot, and its ratios to tCr."""
    fid = ds.fid.values[0, voxel, 0]
    control = _CONTROL.format(points=len(fid), dwell=ds.time.values[1], frequency=ds.frequency.item(), basis="basis")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "basis").symlink_to(basis.resolve())
        np.savetxt(
            Path(folder, "scan.RAW"),
            np.c_[fid.real, fid.imag],
            "%16.6E",
            "",
            header=" $NMID FMTDAT='(2E16.6)' $END",
            comments="",
        )
        start = time.perf_counter()
        subprocess.run([program.resolve()], input=control, text=True, cwd=folder, check=True, capture_output=True)
        seconds, table = time.perf_counter() - start, read_table(Path(folder, "scan.table"))
    return seconds, dict(
        zip(table.names, table.amplitude[0] / table.amplitude[0, table.names.index("tCr")], strict=True)
    )


def fsl_mrs(python: Path, ds: xr.Dataset, basis: Path) -> float:
    """The seconds of one fit with FSL-MRS's default baseline and simulated macromolecules, without its start-up."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "fids.npy"), ds.fid.values[0, :, 0].astype(complex))
        words = [python, "-c", _FSL_MRS, basis, path, ds.time.values[1], ds.frequency.item()]
        return float(subprocess.run(list(map(str, words)), check=True, capture_output=True).stdout.split()[-1])


def lcmodel_with_our_basis(program: Path, ds: xr.Dataset) -> dict[str, float]:
    """LCModel's ratios of a single voxel, with a basis that mrsx simulated and wrote."""
    with tempfile.TemporaryDirectory() as folder:
        mrsx.write_basis(mrsx.basis_for(ds, points=2 * ds.sizes["time"]), path := Path(folder, "own.BASIS"))
        return lcmodel(program, ds, 0, path)[1]
