"""Labels that differ only in case are one category at every door, with a warning, unless they are declared."""

import numpy as np
import pandas as pd
import pytest

from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.errors import TorchGPWarning
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.opening import open_table

FRAME = pd.DataFrame({"air": ["Y", "N"] * 5 + ["y"], "x": np.linspace(0, 1, 11), "price": np.linspace(1, 2, 11) ** 2})


def test_commands_merge_them_and_say_so(torchgp):
    FRAME.to_csv("a.csv", index=False)
    assert "reads 'y' as 'Y', unless given --categorical air" in torchgp("inspect a.csv").out
    fit = "fit a.csv --target price --out m.tgp --no-report --no-training --noise-variance 0.1"
    kept = torchgp(f"{fit} --categorical air")
    assert "air (3 categories)" in kept.out
    assert "'y'" not in kept.err
    merged = torchgp(fit)
    assert "air (2 categories)" in merged.out
    assert "'y' as 'Y'" in merged.err
    assert "'y' as 'Y'" in torchgp("predict m.tgp a.csv --out p.csv").err


def test_a_file_for_auto_is_merged_too(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(TorchGPWarning, match="'y' as 'Y'"):
        rows = read_training_table(open_table(tmp_path / "a.csv"), ["price"], needs=Needs(raw=True))
    assert set(rows.x[:, 0]) == {"N", "Y"}


@pytest.mark.parametrize("feature_set", FeatureSet)
def test_data_frames_agree(feature_set):
    x = FRAME[["air"]]
    with pytest.warns(TorchGPWarning, match="'y' as 'Y'"):
        encoder = TableEncoder.fit(x, feature_set)
    assert encoder.columns[0].levels == ("N", "Y")
    with pytest.warns(TorchGPWarning, match="'y' as 'Y'"):
        features = encoder.transform(x).x
    assert features[-1].tolist() == features[0].tolist()
    assert TableEncoder.fit(x.astype("category"), feature_set).columns[0].levels == ("N", "Y", "y")
