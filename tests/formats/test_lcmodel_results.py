import numpy as np
import pandas as pd
import pytest
from samples import TABLE

import mrsx


def test_real_tables_agree_with_their_spreadsheet(data):
    found = mrsx.read_results(data / "mrsi_3d/tables").isel(subject=0)
    sheet = pd.read_csv(data / "mrsi_3d/lcmodel.csv").set_index(["i", "j", "k"])
    places = list(zip(*(found[name].values for name in "ijk"), strict=True))
    assert len(places) == 3 and found.amplitude.sel(metabolite="-CrCH2").notnull().all()
    np.testing.assert_allclose(found.amplitude.sel(metabolite="tCr"), sheet.loc[places, "tCr"], rtol=0.01)


def test_a_folder_may_hold_single_voxels_and_grids(tmp_path):
    names = ["s1.table", "s2.TABLE", "s3/table", "csi_sl1_2-3.table", "csi_SL1_2-4.table"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(TABLE.replace("NAA", "Ins") if "2-4" in name else TABLE)
    found = mrsx.read_results(tmp_path)
    assert found.subject.values.tolist() == ["csi", "s1", "s2", "s3"] and found.i.values[0].tolist() == [2, 3]
    assert found.ratio.sel(metabolite="NAA").values[:, 0] == pytest.approx(1.5)
    assert found.amplitude.sel(metabolite="Ins").notnull().sum() == 1
