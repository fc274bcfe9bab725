import threading
import time

import numpy as np
import pytest

from emgtorch import Decoder, EmgtorchError, Recording
from emgtorch.live.decoding import decode, publisher
from emgtorch.live.sources import LSLSource, Replay

NAMES = ["a", "b"]


def signal(label, samples, seed=0):
    return (
        np.random.default_rng(seed).standard_normal((2, samples))
        * {"left": [[3], [1]], "right": [[1], [3]]}[label]
    ).astype("f")


@pytest.fixture(scope="module")
def decoder():
    return Decoder(["rms"]).fit(
        [Recording(signal(label, 3000), 1000, NAMES) for label in ("left", "right")], ["left", "right"]
    )


def test_a_backlog_is_skipped_with_a_message(decoder):
    said, times = [], []
    for decisions in decode(
        decoder, [Replay(Recording(signal("left", 9000), 1000, NAMES), speed=3)], said.append
    ):
        times += decisions.times.tolist()
        time.sleep(0.6 * (len(said) == 0))
    assert "skipping to the present" in said[0] and np.diff(times).max() > 1 and times[-1] > 8.8


def test_a_source_at_another_rate_is_refused(decoder):
    with pytest.raises(EmgtorchError, match="500 Hz"):
        next(decode(decoder, [Replay(Recording(signal("left", 900), 500, NAMES))], print))


def test_a_real_outlet_that_stalls_vanishes_and_returns(decoder):
    import pylsl  # only now, when its configuration confines it to loopback

    said, labels, done = [], [], threading.Event()

    def send(label, until):
        info = pylsl.StreamInfo("arm", "EMG", 2, 1000, "float32", label)
        info.set_channel_labels(NAMES[::-1])
        outlet = pylsl.StreamOutlet(info)
        while not until() and not done.wait(0.02):
            outlet.push_chunk(signal(label, 20, len(labels))[::-1].T.tolist())
        return outlet

    def device():
        outlet = send("left", lambda: len(labels) >= 3)
        while not any("stalled" in line for line in said) and not done.wait(0.05):
            pass
        del outlet
        send("right", lambda: False)

    threading.Thread(target=device, daemon=True).start()
    try:
        publish = publisher("decisions", decoder)
        inlet = pylsl.StreamInlet(next(s for s in pylsl.resolve_streams(2) if s.name() == "decisions"))
        inlet.open_stream(10)
        for decisions in decode(decoder, [LSLSource("arm", said.append, 30)], said.append, duration=60):
            publish(decisions)
            labels += decisions.labels.tolist()
            if labels.count("right") >= 3:
                break
        assert inlet.pull_sample(5)[0][0] == "left"
    finally:
        done.set()
    assert labels[:3] == ["left"] * 3 and labels[-3:] == ["right"] * 3
    assert all(any(word in line for line in said) for word in ("stalled", "lost", "reconnected"))
