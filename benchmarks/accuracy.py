"""How right the fit is, on public scans and under what they suffer: python -m benchmarks.accuracy [PART ...]"""

import tempfile

import numpy as np
import pandas as pd

import mrsx
from benchmarks import disturbances, scans
from benchmarks.parts import run_parts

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


def _show(title: str, table: pd.DataFrame, digits: int = 1) -> None:
    print(f"\n{title}\n{table.round(digits).to_string(na_rep='')}", flush=True)


def public() -> None:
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
    _show("Percent from LCModel's ratios, or for the challenge from the truth:", pd.DataFrame(rows).T, 2)
    ds, basis = scans.opened("mrsi_3t")
    fits = ds.mrsx.fit(basis), mrsx.read_results(scans.DATA / "mrsi_3t/lcmodel.csv")
    ours, theirs = (mrsx.to_table(f.sel(metabolite=["tCr"])).set_index(["i", "j"]).amplitude for f in fits)
    print(
        f"mrsi_3t, tCr over LCModel's: it varies among voxels by {(ours / theirs).std() / (ours / theirs).mean():.1%}"
    )


def siemens() -> None:
    rows = {}
    for name in (*scans.SIEMENS, "ethanol.dcm"):
        with tempfile.TemporaryDirectory() as output:
            fit = mrsx.run(scans.DATA / "siemens" / name, output).open().compute()
        rows[name] = scans.single_differences(name, fit) if name in scans.SIEMENS else pd.Series()
        print(f"{name}: {fit['reason'].values.item() or 'passes quality'}; unexplained {fit['unexplained'].item():.2f}")
    _show("`mrsx run` with no options, percent from LCModel's ratios:", pd.DataFrame(rows).T)


def cohort() -> None:
    _show("three_sites, in percent:", scans.three_sites())
    found = {
        (site, factor): {name: disturbances.recovery(site, name, factor) for name in scans.COMPARED}
        for site in scans.SITES
        for factor in (0.5, 2)
    }
    _show("A metabolite scaled by a factor, found over wanted:", pd.DataFrame(found).T, 2)


def invariance(seeds: int = 3) -> None:
    for kind in disturbances.DISTURBANCES:
        rows = {}
        for name in scans.REAL:
            moved = [
                disturbances.movement(name, kind, seed, preprocessed=kind == "water added") for seed in range(seeds)
            ]
            rows[name] = pd.concat(moved).max()
        _show(f"{kind}: the largest move of any voxel, in percent", pd.DataFrame(rows))


def lineshapes() -> None:
    found = {shape: disturbances.lineshape_errors(shape, 400) for shape in disturbances.LINESHAPES}
    found["Voigt, held so"] = disturbances.lineshape_errors("Voigt", 400, fixed="lineshape")
    for title, options in (("Voigt at SNR 10", {}), ("the same, held so", {"fixed": "lineshape"})):
        found[title] = disturbances.lineshape_errors("Voigt", 400, snr=10, **options)
    _show("Lineshapes at SNR 80, with bias and SD in percent:", pd.concat(found).unstack().swaplevel(axis=1), 2)


def delay() -> None:
    for given in (False, True):
        errors, fit = disturbances.delayed_errors(given=given)
        passing, found = float(fit.mrsx.quality_mask().mean()), 1e3 * float(fit["delay"].median())
        print(f"\nA delay of 1.3 ms, {'given' if given else 'not given'}: {found:.2f} ms found, {passing:.0%} pass.")
        print("Errors in percent:", errors.round(1).to_dict())


def simulated_basis() -> None:
    table = pd.DataFrame({width: basis_correlations(width) for width in (4, 6, 8)}).T
    _show("Correlation of simulated PRESS signals with the challenge's, by linewidth in Hz:", table, 3)


if __name__ == "__main__":
    run_parts(__doc__, public, siemens, cohort, invariance, lineshapes, delay, simulated_basis)
