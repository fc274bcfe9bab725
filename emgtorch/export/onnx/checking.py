"""Verification of an ONNX graph in onnxruntime: against torch on noise, and against `predict` on a signal."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.export.checking import Agreement
from emgtorch.export.onnx.graph import GraphModule, history_windows, leading_filters
from emgtorch.export.self_test import generate_noise
from emgtorch.features.preprocessing import Filters
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.stream import prepare_signal
from emgtorch.runtime.optional_imports import import_optional
from emgtorch.tasks.base import Task

_N_NOISE_WINDOWS = 32
_RELATIVE_TOLERANCE = 0.01  # Of the largest magnitude among a window's outputs.
# Rounding can tip a count of zero crossings or an SVM's vote, and so change the outputs of a few windows.
_MIN_NOISE_AGREEMENT = 0.8
_WINDOWS_PER_RUN = 1024  # This bounds the memory that a long recording takes.
_FATAL_ONLY = 4  # onnxruntime's log level. It raises its errors anyway.


def _open_session(model: bytes | str) -> Any:
    """Load a serialised graph, or the file at a path."""
    onnxruntime = import_optional("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = torch.get_num_threads()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _run(session: Any, windows: Sequence[Tensor], rows: slice) -> list[np.ndarray]:
    """Compute the graph's outputs for some rows of each modality's windows (windows, channels, time)."""
    inputs = zip(session.get_inputs(), windows, strict=True)
    return session.run(None, {node.name: x[rows].contiguous().numpy() for node, x in inputs})


def _agrees(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return a mask (windows,) of the rows of (windows, outputs) that are equal to within rounding."""
    scale = abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(1, keepdims=True)
    return np.isclose(actual, expected, rtol=0, atol=_RELATIVE_TOLERANCE * scale, equal_nan=True).all(1)


def noise_windows(pipeline: Pipeline) -> list[Tensor]:
    """Generate each modality's windows (windows, channels, time) of noise at the training signal's level."""
    modalities = pipeline.front_end.modalities
    levels = torch.from_numpy(np.where(pipeline.limits.loud > 0, pipeline.limits.loud, 1)).float()
    windows = []
    for modality, level in zip(modalities, levels.split([len(m.channels) for m in modalities]), strict=True):
        length = pipeline.front_end.windowing.length(modality.fs)
        noise = torch.from_numpy(generate_noise(len(level), _N_NOISE_WINDOWS * length, modality.is_envelope))
        signal = noise * (level / noise.square().mean(1).sqrt())[:, None]
        windows.append(torch.stack(signal.split(length, 1)))
    return windows


@torch.no_grad()
def check_against_torch(model: bytes, module: GraphModule, windows: Sequence[Tensor]) -> None:
    """Raise unless a serialised graph gives the module's outputs, for all windows and for single ones."""
    batches = [slice(None), slice(0, 1), slice(1, 2)]
    # A classifier's last output is its logits, which show an error even where the probabilities saturate.
    expected = np.concatenate([module([x[rows] for x in windows])[-1].numpy() for rows in batches])
    try:
        session = _open_session(model)
        actual = np.concatenate([_run(session, windows, rows)[-1] for rows in batches])
    except Exception as error:  # onnxruntime's errors have no common base class.
        raise EmgtorchError(f"onnxruntime cannot run the graph, so no file was written: {error}") from error
    if _agrees(actual, expected).mean() < _MIN_NOISE_AGREEMENT:
        raise EmgtorchError(
            "the ONNX graph does not give torch's outputs, so no file was written; a custom feature or head "
            "must use only torch operations, and no random numbers. If the model has none, please report this"
        )


def run_on_signal(path: Path, pipeline: Pipeline, signal: Any, is_usable: Sequence[bool]) -> np.ndarray:
    """Run an ONNX file on a signal as its user would.

    Args:
        path: The file.
        pipeline: The pipeline that it was exported from.
        signal: The input of `predict`.
        is_usable: A mask (windows,). As in `predict`, the history starts again after an unusable window.

    Returns:
        The first output for the usable windows, as (windows, outputs).
    """
    front_end = pipeline.front_end
    signals = prepare_signal(pipeline, signal)
    windows = [
        front_end.windowing.cut(Filters(leading_filters(m))(signals[m.name].cpu()), m.fs)
        for m in front_end.modalities
    ]
    session = _open_session(str(path))
    history = history_windows(pipeline)
    outputs = []
    for usable, group in groupby(range(len(is_usable)), lambda k: is_usable[k]):
        indices = list(group)
        first, end = indices[0], indices[-1] + 1
        size = len(indices) if history is None else _WINDOWS_PER_RUN
        for start in range(first, end, size) if usable else ():
            n_earlier = min(history or 0, start - first)
            rows = slice(start - n_earlier, min(start + size, end))
            outputs.append(_run(session, windows, rows)[0][n_earlier:])
    return np.concatenate(outputs)


def compare_on_signal(path: Path, task: Task, pipeline: Pipeline, signal: Any, result: Any) -> Agreement:
    """Compare an ONNX file with the `result` of `predict` on a signal, in the windows that have an output."""
    is_usable = result.reasons == ""
    name = task.graph_outputs().names[0]
    expected = getattr(result, name)[is_usable]
    actual = run_on_signal(path, pipeline, signal, is_usable)
    match_rate = float(_agrees(actual, expected).mean())
    return Agreement(len(actual), match_rate, {name: float(abs(actual - expected).max())})
