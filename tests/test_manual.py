"""The public names, and the manual against the code."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
import tomllib

import nbformat
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, cli
from nbclient import NotebookClient

import mrsx
from benchmarks import picture
from mrsx.cli import COMMANDS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_public_names_are_those_of_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    table = page[page.index("| Task") : page.index("Each plot")]
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError"} == set(mrsx.__all__)
    assert set(re.findall(r"`plots\.(\w+)`", page)) == set(mrsx.plots.__all__)
    assert all(inspect.getdoc(getattr(mrsx, name)) for name in mrsx.__all__)


def test_each_method_is_the_plain_function():
    accessor = xr.Dataset().mrsx
    assert all(getattr(accessor, name).__func__ is getattr(mrsx, name) for name in dir(accessor))


def test_the_layout_is_that_of_the_architecture_page_and_the_import_check():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layers = [row.replace("`", "").replace(", ", " | ") for row in rows]
    assert (
        layers == tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    )
    present = {path.stem for path in (ROOT / "mrsx").glob("[!_.]*")} - {"accessor", "py"}
    assert present == set(" | ".join(layers).split(" | "))


def test_importing_and_asking_for_help_load_nothing_heavy():
    program = "import sys, mrsx.cli; mrsx.cli.main(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "matplotlib", "dask", "zarr", "scipy", "nibabel"} & set(loaded)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command):
    assert re.search(rf"Examples?:\n +mrsx {command} ", cli(command, "--help"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text, flags = page.read_text(), set(re.findall(r"--[\w-]+", "".join(cli(name, "--help") for name in COMMANDS)))
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)(.+?)\)", text)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower(), anchor
    ours = re.sub(r"(?m)^.*(dask |benchmarks\.|pip ).*$", "", text)
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]+", ours)) <= flags


def test_the_readmes_examples():
    text = (ROOT / "README.md").read_text().replace("```", "")
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "README", None, 0))
    assert outcome.attempted and not outcome.failed


def test_the_walk_through_finds_the_planted_effect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/walk-through.md").read_text()
    for command in re.findall(r"(?m)^mrsx (.+)$", text.replace("\\\n", " ")):
        cli(*shlex.split(command, comments=True))
    examples = doctest.DocTestParser().get_doctest(text.replace("```", ""), {}, "walk-through", None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted and not outcome.failed


def test_the_demo_finds_its_effect_and_its_pictures_can_be_drawn_from_the_store(tmp_path):
    cli("demo", "-o", tmp_path)
    regions = pd.read_csv(tmp_path / "statistics/regions.csv").query("p_corrected < 0.05")
    assert regions[["region_name", "metabolite"]].values.tolist() == [["Left-Focus", "tNAA"]]
    stored = xr.open_groups(tmp_path / "results.zarr", engine="zarr")
    assert stored["/compare_groups"].difference.sel(metabolite="tNAA") < 0
    assert stored["/tissue_bootstrap"].left_out.max() == 0
    assert mrsx.plots.overview(stored["/"].compute(), by="group").axes[0].has_data()
    picture.main(tmp_path, tmp_path)
    assert (tmp_path / "result.png").exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run(path, tmp_path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
