"""Agreement with LCModel and with the truth on the public scans: python -m benchmarks.accuracy"""

import warnings

import numpy as np
import pandas as pd

import mrsx
from benchmarks import scans

SIMULATED = ["NAA", "Cr", "Glu", "Gln", "Ins", "Lac", "Tau", "GABA", "GSH", "Asp", "PCh", "GPC"]


def basis_correlations(linewidth: float = 6.0) -> pd.Series:
    """Our PRESS signals against the challenge's, both at this Lorentzian FWHM in Hz, from 0.5 to 4.3 ppm."""
    from mrsx.basis.reference import unpack

    theirs = mrsx.read_basis(scans.BASES["challenge"])
    time, frequency, own = theirs.time.values, float(theirs.frequency), unpack(theirs).singlet.lorentz
    sampling = {"frequency": frequency, "dwell": time[1], "points": len(time)}
    ours = mrsx.simulate_basis("press", echo_time=0.03, te1=0.011, linewidth=linewidth, **sampling)
    theirs = theirs * np.exp((own - np.pi * linewidth) * time)
    ppm = 4.65 - np.fft.fftfreq(len(time), time[1]) / frequency
    spectra = [np.fft.fft(b.sel(metabolite=SIMULATED)).real[:, (ppm > 0.5) & (ppm < 4.3)] for b in (ours, theirs)]
    return pd.Series([np.corrcoef(a, b)[0, 1] for a, b in zip(*spectra, strict=True)], SIMULATED)


def main() -> None:
    warnings.simplefilter("ignore", mrsx.InputWarning)
    rows = {}
    for name in scans.FILES:
        ds, basis = scans.opened(name)
        for way, ready in (("fit alone", ds.mrsx.combine_coils()), ("preprocessed", ds.mrsx.preprocess())):
            fit = ready.mrsx.fit(basis)
            if name == "challenge":
                ratios, millimolar = scans.challenge_errors(ready.mrsx.quantify(fit, **scans.CHALLENGE_SCALING))
                found = pd.concat([ratios, pd.Series({"mean": ratios.mean()}), millimolar.add_suffix(" mM")])
            else:
                found = scans.mrsi_differences(fit) if name == "mrsi_3t" else scans.single_differences(name, fit)
            rows[name, way] = found.rename({"Ins+Gly": "Ins"})
    print("Percent from LCModel's ratios, or for the challenge from the truth:")
    print(pd.DataFrame(rows).T.round(2).to_string(na_rep=""))
    ds, basis = scans.opened("mrsi_3t")
    fits = ds.mrsx.fit(basis), mrsx.read_results(scans.DATA / "mrsi_3t/lcmodel.csv")
    ours, theirs = (mrsx.to_table(f.sel(metabolite=["tCr"])).set_index(["i", "j"]).amplitude for f in fits)
    print(
        f"\nmrsi_3t, tCr over LCModel's: it varies among voxels by {(ours / theirs).std() / (ours / theirs).mean():.1%}"
    )
    print("\nCorrelation of simulated PRESS signals with the challenge's, by linewidth in Hz:")
    print(pd.DataFrame({width: basis_correlations(width) for width in (4, 6, 8)}).T.round(3).to_string())


if __name__ == "__main__":
    main()
