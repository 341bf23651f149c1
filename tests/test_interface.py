"""What version 0.1 offered, which must keep working. interface_0_1.json lists it: never change that file."""

import inspect
import json
import operator
from importlib import import_module

import pandas as pd
import xarray as xr
from helpers import ROOT

import mrsx
from mrsx.pipeline.table import OPTIONS

OFFERED = json.loads((ROOT / "tests/interface_0_1.json").read_text())


def test_functions_take_the_same_arguments():
    """In the list, NAME= has a default, and *NAME is given by keyword only."""
    for name, listed in OFFERED["functions"].items():
        signature = inspect.signature(operator.attrgetter(name)(mrsx))
        positional = [word for word in listed.split() if not word.startswith("*")]
        keywords = [word[1:] for word in listed.split() if word.startswith("*")]
        assert list(signature.parameters)[: len(positional)] == [word.rstrip("=") for word in positional], name
        signature.bind(*(word for word in positional if not word.endswith("=")), **dict.fromkeys(keywords))


def test_names_flags_and_options_are_all_there():
    assert set(OFFERED["classes"].split()) <= set(mrsx.__all__)
    assert set(OFFERED["methods"].split()) <= set(dir(xr.Dataset().mrsx))
    assert set(OFFERED["options of run"].split()) <= set(OPTIONS)
    for command, flags in OFFERED["flags"].items():
        present = {flag for each in import_module(f"mrsx.cli.{command}").command.params for flag in each.opts}
        assert set(flags.split()) <= present, command


def test_a_run_writes_the_same_columns_and_variables(tmp_path):
    methods = {"bootstrap": 4, "residual_bootstrap": 4, "er_arsos": True, "model_error": True, "tissue_bootstrap": 5}
    across = {"subset_average": 2, "group_by": "group", "region": "all"}
    outcome = mrsx.run(mrsx.simulate_cohort(4, grid=(2, 2), transients=8), tmp_path, **methods, **across)
    assert all(hasattr(outcome, name) for name in OFFERED["outcome"].split())
    assert set(OFFERED["metabolites"].split()) <= set(outcome.open().metabolite.values)
    for table in ("results.csv", "summary.csv"):
        assert set(OFFERED[table].split()) <= set(pd.read_csv(tmp_path / table))
    groups = xr.open_groups(tmp_path / "results.zarr", engine="zarr")
    for group, names in OFFERED["results.zarr"].items():
        assert set(names.split()) <= set(groups[group].variables), group
        assert str(tmp_path) not in str(groups[group].attrs)
