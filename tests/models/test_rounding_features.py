"""A feature that holds only rounding errors after preprocessing is not learnt from."""

import pytest
import torch

from emgtorch import Decoder, EmgtorchWarning
from emgtorch.data.windowing import Windowing
from emgtorch.features.definition import FEATURES
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality


@pytest.mark.parametrize(
    "feature", ["mean", {"mean": {"log": True}}, lambda x: x.sum(-1)], ids=["mean", "log", "custom"]
)
def test_a_feature_that_holds_only_rounding_error_gets_a_warning_and_no_weight(feature):
    signals = [offset + torch.randn(3, 3000) for offset in (0, 500, 0, 500)]
    with pytest.warns(EmgtorchWarning, match="leaves only rounding in (log_mean|mean|lambda), "):
        decoder = Decoder([feature, "wl"]).fit(signals, [1, 2, 1, 2], 1000)
    for model in decoder, decoder.adapt(signals[:2], [1, 2]):
        assert (model.pipeline.scoring.head.gain == 0).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("preprocess", [[], ["remove_offset"]], ids=str)
@pytest.mark.parametrize(("fs", "channels"), [(200, "ab"), (1000, "abcdefgh")])
def test_no_other_feature_is_mistaken_for_rounding(preprocess, fs, channels):
    front_end = FrontEnd(
        [Modality("emg", 1000, [*channels], preprocess, list(FEATURES))], Windowing(fs / 5, 100)
    )
    columns = front_end.blocks()[0].columns
    assert {columns[k].feature for k in front_end.rounding_columns} == ({"mean"} if preprocess else set())
