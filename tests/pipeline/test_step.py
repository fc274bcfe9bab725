import pickle

import numpy as np
import pytest
import torch
from conftest import close, quick_preset

import emgtorch
from emgtorch.pipeline.pipeline import Pipeline


@pytest.fixture
def batches(monkeypatch):
    """The chunks that have walked the stages as a batch."""
    walked, run = [], Pipeline.run
    monkeypatch.setattr(Pipeline, "run", lambda self, chunk: walked.append(chunk) or run(self, chunk))
    return walked


def pushed(stream, signal, size=100):
    results = [stream.push(signal[:, first : first + size]) for first in range(0, signal.shape[1], size)]
    return np.concatenate([result.probabilities for result in results])


@pytest.mark.parametrize("name", ["htd_lda", "argarch_mlp", "adaptive", "recommended"])
def test_later_windows_are_played_and_decide_as_a_batch_does(tiny, name, batches):
    decoder, signal = quick_preset(name).fit(tiny), tiny.trials[0].main.signal.numpy()[:, :2000]
    expected = decoder.predict(signal).probabilities
    stream = decoder.stream()
    first = pushed(stream, signal[:, :500])
    batches.clear()
    close(np.concatenate([first, pushed(stream, signal[:, 500:])]), expected, 2e-3)
    assert not batches


def test_a_users_feature_is_called_for_every_window(tiny):
    def peak(x):
        return x.abs().amax(-1) if x.sum() > 0 else x.abs().amax(-1) + 0

    decoder, signal = emgtorch.Decoder([peak, "wl"]).fit(tiny), tiny.trials[4].main.signal.numpy()
    close(pushed(decoder.stream(), signal), decoder.predict(signal).probabilities, 1e-3)


def test_a_stream_that_has_recorded_its_step_can_be_pickled(tiny):
    decoder, signal = quick_preset("htd_lda").fit(tiny), tiny.trials[0].main.signal.numpy()
    stream = decoder.stream(vote=3)
    pushed(stream, signal[:, :1000])
    copy = pickle.loads(pickle.dumps(stream))
    close(pushed(copy, signal[:, 1000:]), pushed(stream, signal[:, 1000:]), 1e-5)


def test_a_caller_may_reuse_its_chunk_and_keep_its_results(tiny):
    decoder, signal = quick_preset("htd_lda").fit(tiny), tiny.trials[0].main.signal[:, :2000]
    stream, chunk, results = decoder.stream(), torch.empty(3, 25), []
    for first in range(0, 2000, 25):
        results.append(stream.push(chunk.copy_(signal[:, first : first + 25])))
    close(np.concatenate([r.probabilities for r in results]), decoder.predict(signal).probabilities, 1e-3)
