"""A model's settings: their checks, and the front end that they give for a data set."""

import pytest
from conftest import holds

from emgtorch import Dataset, Decoder, EmgtorchError


def test_a_layout_may_be_spelt_in_any_case_and_an_unknown_one_is_refused(tiny):
    signals, labels = holds(tiny)
    for decoder, layout in (Decoder(["rms"]), "Ring"), (Decoder(["rms"], layout="RING"), None):
        decoder.fit(Dataset.from_arrays(signals, labels, 1000, layout=layout))
        assert decoder.pipeline.front_end.layout.spec == "ring"
    with pytest.raises(EmgtorchError, match="unknown layout 'rign'"):
        Decoder(["rms"]).fit(Dataset.from_arrays(signals, labels, 1000, layout="rign"))
