"""Data for an export's self-test: a short synthetic signal, and the outputs that Python computes for it."""

import numpy as np
import torch

from emgtorch.export.program import Program
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.quality import SignalQuality
from emgtorch.pipeline.stages import Chunk
from emgtorch.tasks.base import Task

_N_WINDOWS = 2
_RELATIVE_TOLERANCE = 0.02  # Of an output's magnitude, or of the standard deviation of its window's outputs.
_MAX_COUNT = 127  # The samples are stored as signed 8-bit integers.
# The shape of the noise.
_CROSSTALK = 0.6
_MODULATION_OFFSET = 1.2
_MODULATION_SAMPLES_PER_RADIAN = 6
_ENVELOPE_OFFSET = 2


def generate_noise(n_channels: int, n_samples: int, is_envelope: bool) -> np.ndarray:
    """Generate integer-valued noise (channels, time) on which every feature's fit is well posed."""
    # For that, its variance changes over time and its channels are correlated.
    white = np.random.default_rng(0).standard_normal((n_channels + 1, n_samples))
    modulation = _MODULATION_OFFSET + np.sin(np.arange(n_samples) / _MODULATION_SAMPLES_PER_RADIAN)
    noise = (white[1:] + _CROSSTALK * white[:-1]) * modulation
    noise = abs(noise) + _ENVELOPE_OFFSET if is_envelope else noise
    return (noise / abs(noise).max() * _MAX_COUNT).round().astype(np.float32)


def self_test_values(task: Task, pipeline: Pipeline, program: Program) -> dict[str, object]:
    """Compute the values for the self-test's template.

    The samples are stored as 8-bit counts, with a scale that gives each channel its level from training.

    Args:
        task: The model's task.
        pipeline: The fitted pipeline.
        program: A separate program, which receives the self-test's constants.

    Returns:
        The template values.
    """
    (modality,) = pipeline.front_end.modalities
    windowing = pipeline.front_end.windowing
    n_samples = windowing.start(_N_WINDOWS - 1, modality.fs) + windowing.length(modality.fs)
    counts = torch.from_numpy(generate_noise(len(modality.channels), n_samples, modality.is_envelope))
    filtered = modality.preprocessing.start()(counts)
    level = SignalQuality.measure(filtered[None], counts[None], modality.is_envelope).level[0]
    training_level = np.where(pipeline.limits.loud > 0, pipeline.limits.loud, 1)
    scales = (training_level / level).astype(np.float32)

    signal = {modality.name: counts * torch.from_numpy(scales)[:, None]}
    expected = pipeline.run(Chunk(task.start(pipeline).state, signal)).outputs.values
    finite = np.nan_to_num(expected, posinf=0, neginf=0)
    tolerances = _RELATIVE_TOLERANCE * np.maximum(abs(finite), finite.std(1, keepdims=True))
    program.add_array("counts", counts.T, "signed char")
    for name, values in {"scales": scales, "expected": expected, "tolerances": tolerances}.items():
        program.add_array(name, values)
    return {
        "test_samples": n_samples,
        "test_windows": _N_WINDOWS,
        "test_constants": "\n\n".join(program.constants),
    }
