"""What a run is asked to do, checked before anything is written."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import xarray as xr

from mrsx._version import __version__
from mrsx.basis import relaxation
from mrsx.basis.reference import unpack
from mrsx.basis.sequences import sequence_name
from mrsx.checks import positive, whole_number
from mrsx.errors import input_error
from mrsx.fitting.options import FitOptions, fit_options
from mrsx.fitting.quality import quality_mask
from mrsx.formats.basis import read_basis
from mrsx.preprocessing.chain import preprocess
from mrsx.study.cohort import open_cohort
from mrsx.text import read_yaml

BUDGET_RESAMPLES = 300


def _keywords(function: Any) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)[1:]


OPENING = tuple(name for name in _keywords(open_cohort) if name != "crop")
_SECTIONS = {
    "simulation": ("sequence", "te1", "mixing_time", "spin_systems", "metabolites"),
    "preprocessing": _keywords(preprocess),
    "fitting": tuple(option.name for option in fields(FitOptions)),
    "scaling": ("water_concentration", "metabolite_relaxation", "constants"),
    "quality": _keywords(quality_mask),
}
_ACROSS = ("subset_average", "group_by", "correspond", "max_subsets")


@dataclass(frozen=True)
class Settings:
    """See `run`."""

    basis: xr.DataArray | None = None
    simulation: Mapping[str, Any] = field(default_factory=dict)
    preprocessing: Mapping[str, Any] = field(default_factory=dict)
    fitting: Mapping[str, Any] = field(default_factory=dict)
    scaling: Mapping[str, Any] = field(default_factory=dict)
    quality: Mapping[str, Any] = field(default_factory=dict)
    preprocess: bool = True
    bootstrap: int = 0
    bootstrap_block: int | None = None
    residual_bootstrap: int = 0
    er_arsos: bool = False
    model_error: bool = False
    error_budget: bool = False
    tissue_bootstrap: tuple[int, ...] = ()
    tissue_block: int | None = None
    seed: int = 0
    subset_average: int | bool = False
    group_by: str | None = None
    region: str | None = None
    correspond: bool = False
    max_subsets: int = 1000

    @property
    def across(self) -> dict[str, Any]:
        """The analyses across subjects; empty if there are none. They can change without any scan being refitted."""
        return {name: getattr(self, name) for name in _ACROSS} if self.subset_average or self.group_by else {}

    @cached_property
    def per_scan(self) -> dict[str, Any]:
        """All that decides a scan's results, as JSON has it."""
        own = {option.name: getattr(self, option.name) for option in fields(self) if option.name not in _ACROSS}
        own = {name: value for name, value in own.items() if name not in _SECTIONS}
        for section in ("simulation", "scaling"):
            own |= getattr(self, section)
        for section, function in (("preprocessing", preprocess), ("quality", quality_mask)):
            own |= {**(function.__kwdefaults__ or {}), **getattr(self, section)}
        own |= vars(fit_options(**self.fitting)) | {"basis": None if self.basis is None else unpack(self.basis).digest}
        own |= {"analyses across subjects": bool(self.across), "mrsx version": __version__}
        return json.loads(json.dumps(own, default=str))

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.per_scan, sort_keys=True).encode()).hexdigest()[:16]


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    least = {
        "bootstrap": 2,
        "residual_bootstrap": 2,
        "bootstrap_block": 1,
        "tissue_block": 1,
        "seed": 0,
        "max_subsets": 2,
    }
    for name in least.keys() & given.keys():
        given[name] = whole_number(name, given[name], least[name]) if given[name] != 0 or "block" in name else 0
    for name in {"water_concentration", "metabolite_relaxation", "min_snr", "max_residual"} & given.keys():
        given[name] = positive(name, given[name], "a number") if given[name] != 0 or name != "min_snr" else 0.0
    if "max_fwhm" in given:
        positive("max_fwhm", given["max_fwhm"], "ppm", 1)
    if windows := given.pop("tissue_bootstrap", None):
        sizes = windows if isinstance(windows, list | tuple) else [15 if windows is True else windows]
        given["tissue_bootstrap"] = tuple(whole_number("tissue_bootstrap", size, 1) for size in sizes)
    if given.get("region") not in (None, "all", "gm", "wm"):
        raise input_error("region", f"{given['region']!r} is not known.", "Give all, gm or wm.")
    if "sequence" in given:
        given["sequence"] = sequence_name(given["sequence"])
    # The content counts, and the workers need not find the files.
    if "constants" in given:
        given["constants"] = relaxation.load(given["constants"])
    if "spin_systems" in given and not isinstance(given["spin_systems"], Mapping):
        given["spin_systems"] = read_yaml(given["spin_systems"])
    return given


def make_settings(basis: Any, options: Mapping[str, Any]) -> Settings:
    given = _checked({name: value for name, value in options.items() if value is not None})
    sections: dict[str, Any] = {
        section: {n: given.pop(n) for n in names if n in given} for section, names in _SECTIONS.items()
    }
    if unknown := sorted(set(given) - {option.name for option in fields(Settings)} | (set(given) & set(_SECTIONS))):
        raise input_error(unknown[0], "it is not an option of run.", "See help(mrsx.run).")
    if basis is not None and sections["simulation"]:
        raise input_error(
            "basis",
            f"it is given together with {next(iter(sections['simulation']))}.",
            "Give a basis, or have one simulated.",
        )
    fit_options(**sections["fitting"])
    return Settings(
        basis if basis is None or isinstance(basis, xr.DataArray) else read_basis(basis), **sections, **given
    )
