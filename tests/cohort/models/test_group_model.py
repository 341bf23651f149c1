"""The group model against statsmodels, SciPy, a published example and Monte Carlo."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from helpers import assert_same_values, no_computing
from scipy import ndimage, optimize, stats
from statsmodels.stats.anova import AnovaRM, anova_lm
from statsmodels.stats.multitest import multipletests

import mrsx
from benchmarks.group_models import Case, as_results
from mrsx.errors import collecting
from mrsx.kernels.clusters import find_clusters
from mrsx.schema.models import ModelStatus

close = np.testing.assert_allclose


def study(n=24, voxels=4, error=0.5, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "group": np.where(np.arange(n) % 3 == 0, "patient", "control"),
        "site": np.array(["b", "a", "c", "c"] * n)[:n],
        "age": rng.uniform(20, 80, n),
    }
    results = as_results(rng.normal(5, 1, (n, voxels)), error, **columns)
    return results.assign(gm=(("subject", "voxel"), rng.uniform(0.1, 0.9, (n, voxels))))


def frame(results, voxel=0):
    return results.isel(voxel=voxel, metabolite=0).to_dataframe().dropna()


def repeated(people, visits, voxels=1, seed=0, person_sd=2.0):
    rng = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(people * visits), visits)
    values = person_sd * rng.normal(size=(people, voxels))[person] + rng.normal(size=(len(person), voxels))
    group = np.where(person % 3 == 0, "patient", "control")
    names = np.array([f"p{n:02d}" for n in person])
    return as_results(values, 0.5, participant=names, visit=visit.astype(str), year=visit * 1.0, group=group)


@pytest.mark.parametrize("error", [1e-4, 0.5, 30.0])
@pytest.mark.parametrize(
    ("formula", "test", "column"),
    [
        ("group + age + site", "group", "group[T.patient]"),
        ("group + np.log(age) + gm", "gm", "gm"),
        ("group * age", "age:group", "group[T.patient]:age"),
        ("age + I(age**2)", "I(age**2)", "I(age ** 2)"),
        ("C(group, Treatment('patient'))", None, "C(group, Treatment('patient'))[T.control]"),
    ],
)
def test_equal_errors_give_ordinary_least_squares(error, formula, test, column):
    results = study(error=error, voxels=2)
    results["ratio"][[1, 6], 1] = np.nan
    model = results.mrsx.group_model(formula, test=test, permutations=0)
    for voxel in range(2):
        ols, own = smf.ols(f"ratio ~ {formula}", frame(results, voxel)).fit(), model.isel(voxel=voxel, metabolite=0)
        expected = [ols.params[column], ols.bse[column], ols.pvalues[column], *ols.conf_int().loc[column], ols.nobs]
        close([own[name] for name in ("effect", "se", "p", "ci_low", "ci_high", "n_subjects")], expected, rtol=1e-7)


def test_site_in_a_real_cohort_gives_the_analysis_of_variance(data):
    table = pd.read_csv(data / "three_sites/lcmodel.csv")
    results = as_results(table[["tNAA", "Glx"]].to_numpy()[:, None], np.linspace(0.01, 0.2, 17), site=table["site"])
    model = results.mrsx.group_model("site", weighted=False).isel(voxel=0)
    assert list(model["contrast"].values) == ["Philips - GE", "Siemens - GE"]
    for n, name in enumerate(("tNAA", "Glx")):
        ols, own = smf.ols(f"{name} ~ site", table).fit(), model.isel(metabolite=n)
        close([own["f"], own["p"]], anova_lm(ols).loc["site", ["F", "PR(>F)"]])
        close([own["effect"], own["se"], own["p_contrast"]], [ols.params[1:], ols.bse[1:], ols.pvalues[1:]])


def test_the_published_random_effects_example():
    """The BCG trials of Colditz et al. (JAMA 1994, 271:698), with the REML results of metafor's documentation."""
    ill = np.array(
        [[4, 6, 3, 62, 33, 180, 8, 505, 29, 17, 186, 5, 27], [11, 29, 11, 248, 47, 372, 10, 499, 45, 65, 141, 3, 29]]
    )
    total = np.array(
        [
            [123, 306, 231, 13598, 5069, 1541, 2545, 88391, 7499, 1716, 50634, 2498, 16913],
            [139, 303, 220, 12867, 5808, 1451, 629, 88391, 7277, 1665, 27338, 2341, 17854],
        ]
    )
    latitude = np.array([44, 55, 42, 52, 13, 44, 19, 13, 27, 42, 18, 33, 33])
    values, variances = np.subtract(*np.log(ill / total)), (1 / ill - 1 / total).sum(axis=0)
    results = as_results(values, np.sqrt(variances), latitude=latitude)
    for formula, effect, between, wald_se in (("1", -0.7145, 0.3132, 0.1798), ("latitude", -0.0291, 0.0764, 0.0072)):
        model = results.mrsx.group_model(formula).squeeze()
        close([model["effect"], model["between_sd"] ** 2], [effect, between], atol=6e-5)
        wls = smf.wls(
            f"ratio ~ {formula}", frame(results), weights=1 / (variances + float(model["between_sd"]) ** 2)
        ).fit()
        close(model["se"], wls.bse.iloc[-1])
        close(model["se"] / np.sqrt(wls.scale), wald_se, atol=6e-5)  # without Knapp and Hartung's factor


@pytest.mark.parametrize("formula", ["group + year", "year"])
def test_the_variance_is_the_peak_of_the_restricted_likelihood(formula):
    results = repeated(9, 2, voxels=6)
    results["ratio_crlb"] = results["ratio"].copy(data=np.random.default_rng(1).lognormal(-0.7, 0.5, (18, 6, 1)))
    results = results.drop_vars("participant") if "group" in formula else results
    model = results.mrsx.group_model(formula, test="year", permutations=0)
    for voxel in range(6):
        table = frame(results, voxel)
        x = smf.ols(f"ratio ~ {formula}" + " + participant" * ("participant" in table), table).exog
        y, variances = table["ratio"].to_numpy(), table["ratio_crlb"].to_numpy() ** 2

        def deviance(between, x=x, y=y, variances=variances):
            w = 1 / (variances + between)
            residual = y - x @ np.linalg.solve(x.T * w @ x, x.T * w @ y)
            return -np.log(w).sum() + np.linalg.slogdet(x.T * w @ x)[1] + w @ residual**2

        peak = optimize.minimize_scalar(deviance, bounds=(0, 30), options={"xatol": 1e-8}).x
        close(model["between_sd"][voxel] ** 2, peak, atol=1e-5)


def test_variances_of_their_own_give_welchs_test():
    results = study()
    model = results.mrsx.group_model("group", variances="group", permutations=0)
    welch = stats.ttest_ind(*(results["ratio"][results["group"] == g] for g in ("patient", "control")), equal_var=False)
    close([model["t"], model["p"], model["dof"]], [welch.statistic, welch.pvalue, welch.df], rtol=1e-6)


@pytest.mark.parametrize("formula", ["C(visit)", "year + participant", "year + group + (1 | participant)"])
@pytest.mark.parametrize("person_sd", [0.0, 5.0])
def test_two_scans_each_give_the_paired_test(formula, person_sd):
    results = repeated(9, 2, voxels=8, person_sd=person_sd)
    results["ratio"][3, 0] = np.nan
    model = results.isel(subject=np.random.default_rng(0).permutation(18)).mrsx.group_model(
        formula, test=formula.split()[0]
    )
    paired = stats.ttest_rel(results["ratio"][1::2], results["ratio"][::2], nan_policy="omit")
    close([model["t"], model["p"], model["n_subjects"] - 1], [paired.statistic, paired.pvalue, paired.df], rtol=1e-7)


def test_longitudinal_designs_give_the_tests_of_each_persons_summary():
    results = repeated(12, 4)
    values, patient = results["ratio"].values.reshape(12, 4), np.arange(12) % 3 == 0
    slopes, means = np.polyfit(np.arange(4), values.T, 1)[0], values.mean(axis=1)
    close(results.mrsx.group_model("year")["p"], stats.ttest_1samp(slopes, 0).pvalue)
    close(
        results.mrsx.group_model("group * year", test="group")["p"],
        stats.ttest_ind(means[patient], means[~patient]).pvalue,
    )
    interaction = results.mrsx.group_model("group * year", test="group:year")
    close(interaction["t"], stats.ttest_ind(slopes[patient], slopes[~patient], equal_var=False).statistic)
    anova = AnovaRM(frame(results), "ratio", "participant", ["visit"]).fit().anova_table
    close(results.mrsx.group_model("C(visit)")["p"], anova["Pr > F"].iloc[0])


def test_repeated_scans_do_not_count_as_more_people():
    results = study(voxels=3).assign_coords(participant=lambda ds: ds["subject"].variable.to_base_variable())
    twice = xr.concat([results, results.assign_coords(subject=results["subject"].values + "b")], "subject")
    once, again = (each.mrsx.group_model("group + age", test="group") for each in (results, twice))
    close(again["p"], once["p"])
    close(again["p_corrected"], once["p_corrected"])


def test_five_pairs_cannot_give_a_permutation_p_below_one_in_sixteen():
    results = repeated(5, 2)
    results["ratio"] += 50 * results["year"]
    assert results.mrsx.group_model("year")["p_corrected"].item() == pytest.approx(1 / 16, abs=0.02)


def test_false_positives_and_power_with_noisier_older_patients():
    found, power = Case().false_positives(20, 8, permutations=99), Case().power(8, 2)
    assert 0.035 < found["p"] < 0.065
    assert 0.01 < found["p_corrected"] <= 0.08
    assert 0.01 < found["p_cluster"] <= 0.08
    assert power["weighted"] > 0.85 * power["known"]
    assert power["weighted"] > 1.15 * power["unweighted"]


def test_patients_who_differ_more_among_themselves_are_warned_of_and_corrected_for():
    case = Case(between=2, wider=2)
    assert case.false_positives(12, 8, permutations=99)["p_corrected"] <= 0.1
    with pytest.warns(mrsx.InputWarning, match="variances='group'"):
        case.model(case.draw(0, 1)[0])
    with collecting() as notes:
        Case().model(Case().draw(0, 3)[0])
    assert not notes


def test_a_planted_patch_is_found_by_each_correction():
    results = Case(spread=0.2).draw(1, 1, side=14)[0]
    patch = (abs(results["i"] - 4) <= 2) & (abs(results["j"] - 9) <= 2)
    results["ratio"] -= 4.0 * patch * (results["group"] == "patient")
    model = Case().model(results).isel(metabolite=0)
    for name in ("p_corrected", "p_fdr", "p_cluster"):
        assert (model[name][patch] < 0.05).mean() > 0.6
        assert (model[name][~patch] < 0.05).mean() < 0.03
    assert np.median(model["cluster"][patch]) == 1
    assert (model["p_corrected"] >= model["p"]).all()
    close(model["p_fdr"], multipletests(model["p"], method="fdr_bh")[1])


def test_clusters_are_those_of_scipy():
    maps = np.random.default_rng(0).normal(size=(3, 6, 5, 4))
    at = np.argwhere(abs(maps) > 0.6)
    expected = []
    for image, sign in itertools.product(maps, (1, -1)):
        labels, count = ndimage.label(sign * image > 0.6)
        expected += list(ndimage.sum_labels(abs(image), labels, range(1, count + 1)))
    close(sorted(find_clusters(at[:, 0], at[:, 1:], maps[tuple(at.T)])[1]), sorted(expected))


def test_it_is_lazy_and_depends_on_neither_chunks_nor_order_nor_blocks(monkeypatch):
    results = Case().draw(0, 2, side=5)[0].assign(snr=lambda ds: 20 / ds["ratio_crlb"].isel(metabolite=0, drop=True))
    eager = Case().model(results)
    with no_computing():
        lazy = Case().model(results.isel(subject=slice(None, None, -1)).chunk(subject=3, voxel=7))
    with pytest.warns(mrsx.InputWarning, match="SNR differs with group"):
        assert_same_values(eager, pickle.loads(pickle.dumps(lazy)).compute())
    assert (Case().model(results, seed=1)["p_permutation"] != eager["p_permutation"]).any()
    monkeypatch.setattr("mrsx.cohort.models.blocks._BLOCK_VALUES", 300)
    xr.testing.assert_allclose(Case().model(results), eager, rtol=1e-9)


def test_each_place_says_why_it_has_no_test():
    results = study(voxels=5)
    patient = results["group"].values == "patient"
    results["quality"] = xr.ones_like(results["gm"], bool)
    results["quality"][np.flatnonzero(patient)[2:], 0] = False
    results["ratio"][:, 1] = 1.0
    results["gm"][:, 2] = patient * 0.5
    results["ratio"][:, 3] = np.nan
    model = results.mrsx.group_model("group + gm", test="group").isel(metabolite=0)
    assert [ModelStatus(code).name for code in model["model_status"].values] == [
        "TOO_FEW",
        "NO_SCATTER",
        "CONFOUNDED",
        "TOO_FEW",
        "OK",
    ]
    assert model["n_subjects"].values.tolist() == [18, 24, 24, 0, 24]
    assert model["p_corrected"].notnull().values.tolist() == [False] * 4 + [True]
    with pytest.warns(mrsx.InputWarning, match="No place could be tested"):
        results.isel(voxel=[0, 1, 3]).mrsx.group_model("group")


def test_the_best_error_is_used_and_recorded():
    results = study(error=np.linspace(0.1, 2, 24))
    better = results.assign(ratio_se=results["ratio_crlb"].where(results["age"] > 40) * 3)
    merged = results.assign(ratio_crlb=better["ratio_se"].fillna(results["ratio_crlb"]))
    model = better.mrsx.group_model("group")
    assert model.attrs["error"] == json.loads(model.attrs["group_model"])["error"] == "ratio_se, else ratio_crlb"
    assert_same_values(model, merged.mrsx.group_model("group"))
    assert_same_values(better.mrsx.group_model("group", error="ratio_crlb"), results.mrsx.group_model("group"))


def test_a_value_without_an_error_still_counts():
    results = study(error=np.r_[np.nan, 0, np.full(22, 0.5)])
    close(results.mrsx.group_model("group")["t"], study().mrsx.group_model("group")["t"])


def test_voxels_are_matched_by_their_indices_and_only_in_one_space():
    results = study(voxels=6)
    order = xr.DataArray([np.random.default_rng(n).permutation(6) for n in range(24)], dims=("subject", "place"))
    shuffled = results.isel(voxel=order).rename(place="voxel")
    with pytest.raises(mrsx.InputError, match="do not correspond.*to_template"):
        shuffled.mrsx.group_model("group")
    for each in (shuffled, shuffled.chunk(subject=1)):
        model = each.mrsx.group_model("group + gm", test="group", correspond=True)
        assert_same_values(model, results.mrsx.group_model("group + gm", test="group"))


def test_regions():
    results = study().drop_vars([*"ijk", "gm"]).rename(voxel="region", ratio="value", ratio_crlb="se")
    results = results.assign_coords(region=[3, 5, 8, 9]).assign_attrs(quantity="ratio")
    model = results.mrsx.group_model("group", quantity="ratio")
    assert model["p_corrected"].dims == ("region", "metabolite") and "p_cluster" not in model
    assert model["region"].values.tolist() == [3, 5, 8, 9]
    close(model["p_corrected"], study().mrsx.group_model("group")["p_corrected"])
    with pytest.raises(mrsx.InputError, match="hold the ratio"):
        results.mrsx.group_model("group", quantity="concentration")
