"""Labels that differ only in case stay apart at every door, with a warning unless they are declared."""

import numpy as np
import pandas as pd
import pytest

from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.errors import TorchGPWarning
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.opening import open_table

GENES = ["AA", "Aa", "aa", "Aa"] * 3
FRAME = pd.DataFrame({"gene": GENES, "x": np.linspace(0, 1, 12), "height": np.linspace(1, 2, 12) ** 2})
ADVICE = "write 'AA' as 'Aa', 'aa' as 'Aa'"


def test_commands_keep_them_apart_and_say_so(torchgp):
    FRAME.to_csv("a.csv", index=False)
    assert ADVICE in torchgp("inspect a.csv").out
    fit = "fit a.csv --target height --out m.tgp --no-report --no-training --noise-variance 0.1"
    declared = torchgp(f"{fit} --categorical gene")
    assert "gene (3 categories)" in declared.out
    assert ADVICE not in declared.err
    found = torchgp(fit)
    assert "gene (3 categories)" in found.out
    assert ADVICE in found.err


def test_so_does_a_file_for_auto(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(TorchGPWarning, match=ADVICE):
        rows = read_training_table(open_table(tmp_path / "a.csv"), ["height"], needs=Needs(raw=True))
    assert list(rows.x[:, 0]) == GENES


@pytest.mark.parametrize("feature_set", FeatureSet)
def test_so_do_data_frames(feature_set):
    with pytest.warns(TorchGPWarning, match=ADVICE):
        encoder = TableEncoder.fit(FRAME[["gene"]], feature_set)
    assert encoder.columns[0].levels == ("AA", "Aa", "aa")


@pytest.mark.parametrize("feature_set", FeatureSet)
def test_a_later_label_is_read_as_the_known_one_that_is_like_it(feature_set):
    encoder = TableEncoder.fit(pd.DataFrame({"air": ["Y", "N"] * 5}), feature_set)
    with pytest.warns(TorchGPWarning, match="'y' as 'Y'"):
        features = encoder.transform(pd.DataFrame({"air": ["y", "Y"]})).x
    assert features[0].tolist() == features[1].tolist()
