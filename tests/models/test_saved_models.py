"""What a saved model keeps, and what is said of a file that cannot be loaded."""

import pytest
from conftest import holds

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError
from emgtorch.models import storage


@pytest.mark.parametrize("modalities", [["acc"], ["acc", "emg"], "first", "all"], ids=str)
def test_a_loaded_model_is_fitted_again_on_the_same_modalities(tiny, tmp_path, modalities):
    signals, labels = holds(tiny)
    data = Dataset.from_arrays(
        [{"emg": x, "acc": x[:2, ::2]} for x in signals], labels, {"emg": 1000, "acc": 500}
    )
    decoder = Decoder(["rms"], modalities=modalities).fit(data)
    decoder.save(tmp_path)
    again = emgtorch.load(tmp_path).fit(data)
    assert again.pipeline.front_end.describe() == decoder.pipeline.front_end.describe()


def test_damaged_newer_and_existing_models(tiny, tmp_path, monkeypatch):
    decoder, file = Decoder(["rms"]).fit(*holds(tiny), 1000), tmp_path / "model.safetensors"
    decoder.save(tmp_path)
    with pytest.raises(EmgtorchError, match="exists"):
        decoder.save(tmp_path)
    whole = file.read_bytes()
    for damaged in whole[:-20], whole[:-9] + b"\x55" + whole[-8:], whole.replace(b"rest", b"best"), b"":
        file.write_bytes(damaged)
        with pytest.raises(EmgtorchError, match="damaged"):
            emgtorch.load(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        decoder.save(tmp_path, overwrite=True)
    with pytest.raises(EmgtorchError, match=r"format 99.*upgrade"):
        emgtorch.load(tmp_path)
