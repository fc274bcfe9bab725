"""Sending a model's outputs to other programs, over Lab Streaming Layer."""

from collections.abc import Callable
from typing import Any

from emgtorch.extras import require
from emgtorch.tasks.base import Task


def publisher(name: str, task: Task) -> Callable[[Any], None]:
    """Open an LSL stream, and return the function that sends a result to it.

    A decoder sends the strings label, confidence and speed, and a regressor its numbers. No decision is an
    empty label, and no estimate is NaN.
    """
    lsl = require("pylsl", "live")
    (example,) = task.messages(task.no_output(0.0, ""))
    is_text = all(isinstance(value, str) for value in example.values())
    kind, number_format = ("Markers", "string") if is_text else ("Control", "float32")
    info = lsl.StreamInfo(name, kind, len(example), lsl.IRREGULAR_RATE, number_format, f"emgtorch {name}")
    info.set_channel_labels(list(example))
    outlet = lsl.StreamOutlet(info)

    def publish(result: Any) -> None:
        for message in task.messages(result):
            outlet.push_sample(list(message.values()))

    return publish
