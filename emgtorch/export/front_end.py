"""C code for the stages before feature extraction: filters, the signal quality check and window steps."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path

from emgtorch.data.layouts import Layout
from emgtorch.export.program import Program, float_literal, for_loop, unsupported_error
from emgtorch.features.mvc import MVCNormalisation
from emgtorch.features.preprocessing import CausalFilter, CausalRMS, Step
from emgtorch.functional import conditioning
from emgtorch.functional.envelope import rectify
from emgtorch.options.validation import parse_specs
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.quality import QualityLimits
from emgtorch.pipeline.stages import FilterStage, QualityStage


def _to_state_variable_form(section: np.ndarray) -> list[float]:
    """Convert a second-order section (b0, b1, b2, 1, a1, a2) to a coefficient row of emgtorch_filters.h."""
    b0, b1, b2, _, a1, a2 = section
    # The denominator at 0 Hz and at the Nyquist frequency.
    at_dc = 1 + a1 + a2
    at_nyquist = 1 - a1 + a2
    g = math.sqrt(at_dc / at_nyquist)
    root = math.sqrt(at_dc * at_nyquist)
    k = 2 * (1 - a2) / root
    output_weights = (b0 - b1 + b2) / at_nyquist, 2 * (b0 - b2) / root, (b0 + b1 + b2) / at_dc
    return [g, g + k, 1 / (1 + g * (g + k)), *output_weights]


def filter_lines(stage: FilterStage, program: Program, n_samples: int) -> Iterator[str]:
    """Generate the C statements that filter `x`, the newest sample of channel `k`.

    Args:
        stage: The pipeline's filter stage.
        program: The program, which receives the constants and state fields.
        n_samples: The window length in samples.

    Yields:
        C statements.

    Raises:
        EmgtorchError: If a step is not causal.
    """
    (modality,) = stage.front_end.modalities
    if non_causal_step := modality.preprocessing.noncausal_step:
        raise unsupported_error(
            f"{non_causal_step}, which needs samples from the future,",
            "a causal filter at the sensor's sampling rate",
        )
    n_channels = len(modality.channels)
    if modality.preprocessing.has_filters:
        program.include("filters")
        yield f"{program.add_field('raw_ring', n_channels * n_samples)}[k * N + state->position] = x;"
    for step in modality.preprocessing.continuous_steps:
        yield _filter_line(step, program, n_channels)
    if any(isinstance(step, CausalFilter) for step in modality.preprocessing.continuous_steps):
        yield f"if (isfinite(sample[k])) {_has_started(program, n_channels)} = 1;"


def _has_started(program: Program, n_channels: int) -> str:
    """Return the C expression for whether channel `k` has had a finite sample, which starts its filters."""
    return f"{program.add_field('has_started', n_channels, 'int')}[k]"


def _filter_line(step: Step, program: Program, n_channels: int) -> str:
    """Return the C statement that applies one causal step to `x`."""
    if isinstance(step, CausalFilter):
        rows = [_to_state_variable_form(section) for section in step.sos]
        state_size = 1 + 2 * len(step.sos)
        sections = program.add_array("sections", rows)
        state = program.add_field(program.unique_name("filter"), n_channels * state_size)
        is_first = f"!{_has_started(program, n_channels)}" if step.starts_in_steady_state else "0"
        return f"x = filter_sample({sections}, {len(step.sos)}, {state} + k * {state_size}, x, {is_first});"
    if isinstance(step, CausalRMS):
        state_size = 3 + step.width
        state = program.add_field(program.unique_name("squares"), n_channels * state_size)
        return f"x = moving_rms({step.width}, {state} + k * {state_size}, x);"
    if isinstance(step, MVCNormalisation):
        return f"x *= {program.add_array('mvc_factors', step.factors)}[k];"
    assert step is rectify
    return "x = fabsf(x);"


def _electrode_distances(layout: Layout) -> np.ndarray:
    """Compute the pairwise distances of electrodes (channels, channels), in steps between neighbours."""
    adjacency = np.zeros((layout.channels, layout.channels))
    for channel in range(layout.channels):
        adjacency[channel, layout.neighbours(channel)] = 1
    return shortest_path(adjacency, unweighted=True)


def _round_limits(limits: QualityLimits) -> np.ndarray:
    """Convert the quality limits to float32 (channels, 4), without changing any comparison with a float32.

    The rounding matters because the fraction of saturated samples often equals its limit exactly.
    """
    exact = np.stack(limits, 1)
    rounded = exact.astype(np.float32)
    # The minimum level is rounded up, and the three limits that a value may exceed are rounded down.
    direction = np.array([np.inf, -np.inf, -np.inf, -np.inf], np.float32)
    needs_adjustment = np.where(direction > 0, rounded < exact, rounded > exact)
    return np.where(needs_adjustment, np.nextafter(rounded, direction), rounded)


def quality_lines(stage: QualityStage, program: Program) -> Iterator[str]:
    """Generate the body of the C function `check_quality`.

    Args:
        stage: The pipeline's quality stage.
        program: The program, which receives the constants and state fields.

    Yields:
        C statements.
    """
    assert stage.limits is not None
    (modality,) = stage.front_end.modalities
    layout = stage.front_end.layout
    program.include("quality")
    limits = program.add_array("limits", _round_limits(stage.limits))
    levels = program.add_field("levels", layout.channels)
    raw = "state->raw_ring" if modality.preprocessing.has_filters else "state->window"
    window_arguments = f"state->window + k * N, {raw} + k * N, N, {int(modality.is_envelope)}"
    yield for_loop(
        "k",
        "CHANNELS",
        [f"faults[k] = check_channel({window_arguments}, {limits} + k * LIMIT_SIZE, {levels} + k);"],
    )

    median_levels = stage.limits.loud if stage.limits.loud.all() else np.ones(layout.channels)
    fractions = program.add_array("level_fractions", median_levels / median_levels.sum())
    yield f"{program.add_field('amplitude')} = estimate_amplitude({levels}, faults, {fractions}, CHANNELS);"
    yield f"const int faulty = count_faults(faults, CHANNELS, &{program.add_field('dead', c_type='int')});"
    if layout.max_interpolated:
        program.include("grid")
        distances = program.add_array("electrode_distances", _electrode_distances(layout), "int")
        arguments = f"state->window, CHANNELS, N, {levels}, faults, {distances}, {layout.max_interpolated}"
        yield f"if (fill_dead_channels({arguments})) {{\n    state->dead = -1;\n    return 1;\n}}"
    if stage.spare_channels:
        yield "/* Zero a faulty channel, so that it cannot affect the features of the others. */"
        yield "if (faulty) fill(state->window + state->dead * N, N, 0);"
    yield f"return faulty <= {stage.spare_channels};"


def _wavelet_shrink_line(program: Program, n_samples: int, wavelet: str, levels: int) -> str:
    """Return the C statement that denoises `x` by wavelet shrinkage."""
    import pywt

    program.include("wavelets")
    bank = np.array(pywt.Wavelet(wavelet).filter_bank)
    work_size = 0
    for _ in range(levels):
        n_samples = (n_samples + bank.shape[1] - 1) // 2
        work_size += 3 * n_samples
    filters = program.add_array("wavelet_bank", bank)
    return f"wavelet_shrink(x, N, {filters}, {bank.shape[1]}, {levels}, {program.reserve_work(work_size)});"


def window_step_lines(modality: Modality, program: Program, n_samples: int) -> Iterator[str]:
    """Generate the C statements that preprocess `x`, one signal of the window, in place.

    Args:
        modality: The modality. Its filters are skipped here, as `filter_lines` handles them.
        program: The program, which receives the constants and state fields.
        n_samples: The window length in samples.

    Yields:
        C statements.
    """
    for name, options in parse_specs(modality.preprocessing.specs, "preprocessing step"):
        if name == "remove_offset":
            yield "centre(x, N, x);"
        elif name == "taper":
            program.include("conditioning")
            weights = program.add_array("taper", conditioning.taper(torch.ones(n_samples), **options))
            yield f"taper(x, N, {weights});"
        elif name == "limit_artefacts":
            program.include("conditioning")
            factor = float_literal(options["factor"])
            yield f"limit_artefacts(x, N, {factor}, {int(options['mode'] == 'clip')});"
        elif name == "wavelet_shrink":
            yield _wavelet_shrink_line(program, n_samples, **options)


def mixing_lines(modality: Modality, program: Program, n_samples: int) -> Iterator[str]:
    """Generate the C statements that define `signals`: the window after any spatial filter or PCA.

    Args:
        modality: The modality.
        program: The program, which receives the constants and state fields.
        n_samples: The window length in samples.

    Yields:
        C statements.
    """
    if modality.mixing_matrix is None:
        yield "float *signals = state->window;"
        return
    program.include("conditioning")
    n_signals = len(modality.signals)
    mixing_matrix = program.add_array("mixing_matrix", modality.mixing_matrix)
    yield f"float *signals = {program.add_field('signals', n_signals * n_samples)};"
    yield f"mix_channels({mixing_matrix}, {n_signals}, state->window, CHANNELS, N, signals);"
