"""The methods paragraph, by the items of MRSinMRS (Lin et al., NMR Biomed 2021, 34:e4484)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mrsx._version import __version__

Headers = Sequence[Mapping[str, Any]]
UNKNOWN = "[not recorded: please add]"
_CITED = {
    "coil combination": "coil combination weighted by the noise covariance (Rodgers and Robson, Magn Reson Med 2010)",
    "alignment of transients": "spectral registration of the transients (Near et al., Magn Reson Med 2015)",
    "eddy-current correction": "eddy-current correction (Klose, Magn Reson Med 1990)",
    "removal of residual water": "removal of residual water by HSVD (Pijnappel et al., J Magn Reson 1992)",
    "referencing": "referencing on the NAA, creatine and choline singlets",
}
_DRAWING = ("bootstrap", "residual_bootstrap")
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


def _baseline(options: Mapping[str, Any]) -> str:
    if not options["baseline"]:
        return "no baseline"
    if "stiffness" in options:
        return f"a penalised spline baseline with a stiffness of {options['stiffness']:g} ppm"
    return "a penalised spline baseline with its stiffness chosen for each spectrum"


def _priors(options: Mapping[str, Any]) -> str:
    if not options["priors"]:
        return "No priors were used."
    shapes = "Each signal had priors on its own shift and damping."
    if not options["ratio_priors"]:
        return f"{shapes} There was no prior on the amplitude of any metabolite."
    return f"{shapes} Soft priors drew Gln, NAAG and the weak metabolites towards their usual ratios in the brain."


def _model(options: Mapping[str, Any]) -> str:
    low, high = options["window"]
    broad = "simulated macromolecule and lipid signals where the basis had none"
    if options.get("macromolecules") is False:
        broad = "no added macromolecules"
    sentences = [f"from {low:g} to {high:g} ppm, with {_baseline(options)} and {broad}.", _priors(options)]
    if "fixed" in options:
        sentences.append(f"Fixed were {', '.join(f'{name} = {value:g}' for name, value in options['fixed'])}.")
    return " ".join(sentences)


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


def _each(headers: Headers, name: str) -> list[Any]:
    return [header[name] for header in headers]


def _acquisition(headers: Headers, options: Mapping[str, Any]) -> str:
    recorded = ", ".join(sorted(set(filter(None, _each(headers, "sequence")))))
    echo_times = [time for times in _each(headers, "echo_times") for time in times]
    bandwidths = [1 / dwell for dwell in _each(headers, "dwell")]
    volumes = [volume for volume in _each(headers, "voxel_mm") if volume and 1 < volume < 1e9]
    return (
        f"The sequence was {options.get('sequence') or recorded or UNKNOWN}, with TE {_span(echo_times, 'ms', 1e3)}, "
        f"TR {_span(_each(headers, 'repetition_time'), 'ms', 1e3)}, "
        f"{_span(_each(headers, 'transients'))} stored transients, {_span(_each(headers, 'points'))} points "
        f"and a bandwidth of {_span(bandwidths, 'Hz')}. "
        f"Voxels in each scan: {_span(_each(headers, 'voxels'), digits=7)}, of {_span(volumes, 'ml', 1e-3, 3)}. "
        f"Location, water suppression and shimming: {UNKNOWN}."
    )


def _preprocessing(headers: Headers) -> str:
    done = dict.fromkeys(step for header in headers for step in header["steps"])
    steps = [_CITED.get(step, step) for step in done if step not in ("fit", "water scaling")]
    return f"Preprocessing was {_listed(steps)}." if steps else "There was no preprocessing."


def _uncertainty(options: Mapping[str, Any], groups: Sequence[str]) -> str:
    ways = ["Cramér-Rao bounds with the priors" if options["priors"] else "Cramér-Rao bounds"]
    for name, text in _METHODS.items():
        if name in groups and name in _DRAWING:
            ways.append(f"{text} with {options[name]} resamples")
        elif name in groups:
            ways.append(text)
    is_seeded = any(name in groups for name in (*_DRAWING, "tissue_bootstrap", "subset_average", "compare_groups"))
    seed = f" The seed was {options['seed']}." if is_seeded else ""
    return f"Uncertainty was assessed by {_listed(ways)}.{seed}"


def _analysis(headers: Headers, options: Mapping[str, Any], groups: Sequence[str]) -> str:
    bases = sorted(set(_each(headers, "basis")))
    signals = dict.fromkeys(name for header in headers for name in header["signals"])
    return (
        f"Data were analysed with mrsx {__version__}. {_preprocessing(headers)} "
        f"Each spectrum was fitted as a linear combination of {', '.join(signals)} ({'; '.join(bases[:3])}) "
        f"{_model(options)} {_units(headers, options)} {_uncertainty(options, groups)}"
    )


def _exclusions(headers: Headers) -> str:
    counts = sum(map(Counter, _each(headers, "reasons")), Counter[str]())
    if not counts:
        return ""
    listed = "; ".join(f"{reason} ({count})" for reason, count in counts.most_common())
    return f"The others failed for one or more of these reasons: {listed}. "


def _quality(headers: Headers, options: Mapping[str, Any]) -> str:
    good, voxels, rejected = (sum(_each(headers, name)) for name in ("good", "voxels", "rejected"))
    return (
        f"The scans' median SNR (tallest fitted peak over the noise SD) was {_span(_each(headers, 'snr'), digits=3)}, "
        f"and their median linewidth {_span(_each(headers, 'fwhm'), 'Hz', digits=2)}. {good} of {voxels} voxels had an "
        f"SNR of at least {options['min_snr']:g}, a linewidth of at most {options['max_fwhm']:g} ppm and a residual "
        f"beyond the noise within {100 * options['max_residual']:g}% of the tallest peak and "
        f"{100 * options['max_unexplained']:g}% of all fitted signals, and entered the summaries. "
        f"{_exclusions(headers)}None was excluded by its relative CRLB. {rejected} transients were rejected."
    )


def methods(
    headers: Headers, options: Mapping[str, Any], groups: Sequence[str], sentences: Sequence[str] = ()
) -> dict[str, str]:
    """The text of each item of the checklist. `options` are those that are set; `sentences` are the stages' own."""
    field = _span(_each(headers, "frequency"), "MHz")
    return {
        "Hardware": f"Spectra were recorded at {field}. Scanner, coil and software: {UNKNOWN}.",
        "Acquisition": _acquisition(headers, options),
        "Analysis": " ".join([_analysis(headers, options, groups), *filter(None, sentences)]),
        "Quality": _quality(headers, options),
    }
