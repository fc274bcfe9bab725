"""Sending a model's outputs to other programs, over Lab Streaming Layer."""

from collections.abc import Callable
from typing import Any

from emgtorch.extras import require
from emgtorch.tasks.regression.postprocessing import Estimates


def publisher(name: str, model: Any) -> Callable[[Any], None]:
    """Open an LSL stream: for a decoder the strings label, confidence and speed; for a regressor its numbers.

    No decision is an empty label, and no estimate is NaN.
    """
    lsl = require("pylsl", "live")
    channels = (
        [target.name for target in model.targets] if model.continuous else ["label", "confidence", "speed"]
    )
    kind, number_format = ("Control", "float32") if model.continuous else ("Markers", "string")
    info = lsl.StreamInfo(name, kind, len(channels), lsl.IRREGULAR_RATE, number_format, f"emgtorch {name}")
    info.set_channel_labels(channels)
    outlet = lsl.StreamOutlet(info)

    def publish(outputs: Any) -> None:
        if isinstance(outputs, Estimates):
            samples = outputs.values.tolist()
        else:
            rows = zip(outputs.labels, outputs.confidence, outputs.speed, strict=True)
            samples = [
                ["" if label is None else str(label), f"{sure:.4f}", f"{speed:.4f}"]
                for label, sure, speed in rows
            ]
        for sample in samples:
            outlet.push_sample(sample)

    return publish
