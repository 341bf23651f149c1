"""Formulas and columns as people write them."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_values

import mrsx
from benchmarks.group_models import as_results

AGE = np.array([31, 45, 52, 38, 60, 27, 49, 55, 33, 41, 66, 58], float)
GROUP = np.array(["control", "patient"] * 6, object)


def model(formula="group + age", test="group", count=12, table=None, **columns):
    results = as_results(np.random.default_rng(0).normal(size=(12, 2)), 0.5, **{"group": GROUP, "age": AGE} | columns)
    return results.isel(subject=slice(count)).mrsx.group_model(formula, test=test, permutations=0, table=table)


def with_cell(column, cell):
    cells = np.array([f"{value:g}" if isinstance(value, float) else value for value in column], object)
    cells[4] = cell
    return cells


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"formula": "group + agee"}, "no column 'agee'.*Did you mean age"),
        ({"formula": "group + gm"}, "Tissue fractions need"),
        ({"test": "sex"}, "not one term.*group, age"),
        ({"test": None}, "several terms"),
        ({"age": np.full(12, 40)}, "age: it is constant"),
        ({"group": np.full(12, "a")}, "group: it is constant"),
        ({"formula": "group + age + site", "site": GROUP + "s"}, "confounded with site:"),
        ({"formula": "group + participant", "participant": np.arange(12) % 6}, "confounded with participant"),
        ({"formula": "group + participant"}, "nobody has two scans"),
        ({"count": 4}, "too few participants"),
        ({"formula": "age", "test": "age", "count": 3}, "3 participants are too few"),
        ({"age": with_cell(AGE, "#DIV/0!")}, "'#DIV/0!' .s004"),
        ({"age": with_cell(AGE, "about 31")}, "'about 31' .s004. is not a number"),
        ({"age": np.array([f"{age:g} y" for age in AGE])}, "'31 y' .s000"),
        ({"age": np.r_[np.inf, AGE[1:]]}, "s000 has inf"),
        ({"age": AGE.astype("datetime64[D]")}, "dates"),
        ({"group": with_cell(GROUP, "Patient ")}, "'patient' .s001. beside 'Patient ' .s004"),
        ({"group": with_cell(GROUP, "pateint")}, "'pateint' has too few"),
        ({"participant": np.array(["P1", "p1 ", *"abcdefghij"])}, "'P1' .s000. beside 'p1 '"),
        ({"formula": "ratio ~ group"}, "left side"),
        ({"formula": "group + (1|site)"}, "random term"),
        ({"formula": "group + age^2"}, r"I\(age\*\*2\)"),
        ({"formula": "group - 1"}, "intercept"),
        ({"formula": "group + group:age"}, r"group \* age"),
        ({"formula": "group + (age"}, "cannot be read"),
        ({"formula": "C(group, 'well')"}, "no value 'well'"),
        ({"formula": "*".join(f"a{n}" for n in range(40))}, "names in one product"),
        ({"formula": "(" * 400 + "a" + ")" * 400}, "levels of brackets"),
        ({"formula": "a+" * 10**5}, "characters"),
        ({"formula": None}, "not a formula"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(mrsx.InputError, match=message):
        model(**given)


@pytest.mark.parametrize("code", ["open('{}', 'w')", "{{open('{}', 'w')}}", "C(open('{}', 'w'))", "I(open('{}', 'w'))"])
def test_a_formula_runs_no_code(code, tmp_path):
    for given in ({"formula": f"group + {code.format(tmp_path / 'made')}"}, {"test": code.format(tmp_path / "made")}):
        with pytest.raises(mrsx.InputError):
            model(**given)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"age": with_cell(AGE, "n/a")}, "s004: left out of the model, having no age"),
        ({"age": np.r_[999, AGE[1:]]}, "s000: age is 999"),
        ({"formula": "group + site", "site": np.arange(12) // 4 + 1}, r"write C\(site\)"),
        ({"age": AGE + 200 * (GROUP == "patient")}, "nearly confounded with age"),
        ({"formula": "group * age"}, "average over the subjects"),
        ({"participant": np.r_[0, 1, 0, 3:12], "test": "age"}, r"add \+ participant"),
    ],
)
def test_doubtful_input_is_warned_of(given, message):
    with pytest.warns(mrsx.InputWarning, match=message):
        model(**given)


def test_other_spellings_give_the_same_result(tmp_path):
    table = pd.DataFrame({"Subject": [f"s{n:03d}" for n in range(12)], "Arm": GROUP, "Age at scan": AGE})[::-1]
    (tmp_path / "t.csv").write_text("My study\n\n" + table.to_csv(sep=";", decimal=",", index=False), encoding="utf-16")
    for other in (
        model("~ Group + AGE", "GROUP"),
        model(age=with_cell(AGE, " 60,0")),
        model(group=GROUP == "patient"),
        model(group=np.arange(12) % 2),
        model("group + time", subject_time=AGE),
        model("group + age + months", months=12 * AGE),
        model("arm + `Age at scan`", "arm", table=tmp_path / "t.csv"),
        model("arm + age_at_scan", "arm", table=table.set_index("Subject")),
    ):
        np.testing.assert_allclose(other["t"], model()["t"])


def test_lcmodels_results_with_a_table(data):
    results = mrsx.read_results([data / "mrsi_3t/lcmodel.csv"] * 8, subjects=list("abcdefgh"))
    gain = np.array([1.0, 1.02, 0.97, 1.01, 0.8, 0.82, 0.79, 0.77])
    for name in ("amplitude", "ratio"):
        results[name].loc[{"metabolite": "tNAA"}] *= gain[:, None]
    table = pd.DataFrame({"subject": list("abcdefgh"), "group": ["control"] * 4 + ["patient"] * 4})
    found = results.mrsx.group_model("group", table=table, correspond=True, metabolites="NAA+NAAG")
    assert found.attrs["error"] == "crlb of both amplitudes"
    np.testing.assert_allclose(found["effect"] / found["mean"], -0.205 / 0.9, rtol=0.05)
    assert_same_values(
        found, results.chunk().mrsx.group_model("group", table=table, correspond=True, metabolites="tNAA")
    )
