"""The methods paragraph, by the items of MRSinMRS (Lin et al., NMR Biomed 2021, 34:e4484)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mrsx._version import __version__

UNKNOWN = "[not recorded: please add]"
_CITED = {
    "coil combination": "coil combination weighted by the noise covariance (Rodgers and Robson, Magn Reson Med 2010)",
    "alignment of transients": "spectral registration of the transients (Near et al., Magn Reson Med 2015)",
    "eddy-current correction": "eddy-current correction (Klose, Magn Reson Med 1990)",
    "removal of residual water": "removal of residual water by HSVD (Pijnappel et al., J Magn Reson 1992)",
    "referencing": "referencing on the NAA, creatine and choline singlets",
}
_METHODS = {
    "bootstrap": "a bootstrap over transients (Bolan et al., Proc ISMRM 2004)",
    "residual_bootstrap": "a bootstrap of the residual",
    "er_arsos": "ER-ARSOS (Slotboom et al., Proc ISMRM), with ranks m and M + 1 - m averaged",
    "model_error": "refits from half to twice the baseline's stiffness",
    "tissue_bootstrap": "the tissue-sorted sliding-window bootstrap (Ratiney et al., Proc ISMRM)",
    "subset_average": "subset averaging across subjects (Helms et al., Proc ISMRM 2007)",
    "compare_groups": "Welch's test on subset averages of matched SNR",
}


def _span(values: Iterable[Any], unit: str = "", scale: float = 1.0, digits: int = 4) -> str:
    known = [value * scale for value in values if value is not None]
    if not known:
        return UNKNOWN
    low, high = (f"{float(f'{end:.{digits}g}'):g}" for end in (min(known), max(known)))
    return f"{low if low == high else f'{low} to {high}'} {unit}".strip()


def _listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _model(options: Mapping[str, Any]) -> str:
    stiffness = (
        f"a stiffness of {options['stiffness']:g} ppm"
        if options["stiffness"]
        else "its stiffness chosen for each spectrum"
    )
    baseline = f"a penalised spline baseline with {stiffness}" if options["baseline"] else "no baseline"
    broad = (
        "no added macromolecules"
        if options["macromolecules"] is False
        else "simulated macromolecule and lipid signals where the basis had none"
    )
    fixed = (
        f" Fixed were {', '.join(f'{name} = {value:g}' for name, value in options['fixed'])}."
        if options["fixed"]
        else ""
    )
    return f"from {options['window'][0]:g} to {options['window'][1]:g} ppm, with {baseline} and {broad}.{fixed}"


def _units(headers: Sequence[Mapping[str, Any]], options: Mapping[str, Any]) -> str:
    ratios = f"Ratios are to {options['reference']}. " if any("ratio" in h["values"] for h in headers) else ""
    if not any("concentration" in header["values"] for header in headers):
        return f"{ratios}There was no water scaling."
    assumed = sum(header["assumed_tissue"] for header in headers)
    tissue = f" Half grey and half white matter were assumed for {assumed} of {len(headers)} scans." if assumed else ""
    water = (
        f"{options['water_concentration']:g} mM of visible water"
        if "water_concentration" in options
        else "corrections for tissue fractions and the relaxation of water (Gasparovic et al., Magn Reson Med 2006)"
    )
    relaxation = (
        f"a factor of {options['metabolite_relaxation']:g}" if "metabolite_relaxation" in options else "tabulated times"
    )
    return (
        f"{ratios}Concentrations are in mM, scaled to water with {water}, "
        f"and with {relaxation} for the relaxation of metabolites.{tissue} The constants are in results.zarr."
    )


def methods(headers: Sequence[Mapping[str, Any]], options: Mapping[str, Any], groups: Sequence[str]) -> dict[str, str]:
    """The text of each item of the checklist."""

    def each(name: str) -> list[Any]:
        return [header[name] for header in headers]

    steps = [
        _CITED.get(s, s)
        for s in dict.fromkeys(s for h in headers for s in h["steps"])
        if s not in ("fit", "water scaling")
    ]
    sequences, bases = ", ".join(sorted(set(filter(None, each("sequence"))))), sorted(set(each("basis")))
    errors = ["Cramér-Rao bounds with the priors", *(text for name, text in _METHODS.items() if name in groups)]
    draws = options["bootstrap"] or options["residual_bootstrap"]
    return {
        "Hardware": (
            f"Spectra were recorded at {_span(each('frequency'), 'MHz')}. Scanner, coil and software: {UNKNOWN}."
        ),
        "Acquisition": (
            f"The sequence was {options.get('sequence') or sequences or UNKNOWN}, "
            f"with TE {_span((t for ts in each('echo_times') for t in ts), 'ms', 1e3)}, "
            f"TR {_span(each('repetition_time'), 'ms', 1e3)}, {_span(each('transients'))} stored transients, "
            f"{_span(each('points'))} points "
            f"and a bandwidth of {_span((1 / dwell for dwell in each('dwell')), 'Hz')}. "
            f"Voxels fitted in each scan: {_span(each('voxels'), digits=7)}, "
            f"of {_span((v for v in each('voxel_mm') if v and 1 < v < 1e9), 'ml', 1e-3, 3)}. Location, "
            f"water suppression and shimming: {UNKNOWN}."
        ),
        "Analysis": (
            f"Data were analysed with mrsx {__version__}. "
            f"{f'Preprocessing was {_listed(steps)}.' if steps else 'There was no preprocessing.'} "
            f"Each spectrum was fitted as a linear combination of {', '.join(headers[0]['signals'])} "
            f"({'; '.join(bases[:3])}) {_model(options)} "
            f"{_units(headers, options)} Uncertainty was assessed by "
            f"{_listed(errors)}{f', with {draws} resamples and seed ' + str(options['seed']) if draws else ''}."
        ),
        "Quality": (
            f"The scans' median SNR (tallest fitted peak over the noise SD) was {_span(each('snr'), digits=3)}, "
            "and their median linewidth "
            f"{_span(each('fwhm'), 'Hz', digits=2)}. {sum(each('good'))} of {sum(each('voxels'))} voxels had an SNR "
            f"of at least {options['min_snr']:g}, a linewidth of at most "
            f"{options['max_fwhm']:g} ppm and a residual within {options['max_residual']:.0%} of the tallest peak, "
            "and entered the summaries. "
            f"None was excluded by its relative CRLB. {sum(each('rejected'))} transients were rejected."
        ),
    }
