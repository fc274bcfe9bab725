"""The part of a pipeline that an ONNX file holds, as a torch module, and the metadata that describes it."""

from itertools import takewhile
from typing import Any

from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.features.mvc import MVCNormalisation
from emgtorch.features.preprocessing import CausalFilter, Filters, Step
from emgtorch.functional.envelope import rectify
from emgtorch.networks.temporal import TCN, receptive_field
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.module import PipelineModule, memory_windows
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.tasks.base import Task


def _is_plain_filter(step: Step) -> bool:
    return isinstance(step, CausalFilter) and step.starts_in_steady_state


def leading_filters(modality: Modality) -> list[Any]:
    """Return the IIR filters that start a modality's preprocessing.

    Their state runs along the recording, so they cannot be applied to windows. The file's user applies them.

    Args:
        modality: The modality.

    Returns:
        Each `CausalFilter`, in its initial state.

    Raises:
        EmgtorchError: If a later step also depends on samples outside the window.
    """
    preprocessing = modality.preprocessing
    steps = preprocessing.start().steps
    filters = list(takewhile(_is_plain_filter, steps))
    if all(step is rectify or isinstance(step, MVCNormalisation) for step in steps[len(filters) :]):
        return filters
    names = ", ".join(name for spec in preprocessing.specs for name in spec)
    culprit = preprocessing.noncausal_step or f"the preprocessing {names}"
    raise EmgtorchError(
        f"{culprit} cannot be exported to ONNX, as it needs samples from outside the window; only causal "
        "filters that come first can be left to the file's user. Train on a signal that you have "
        "preprocessed yourself" + ("" if preprocessing.noncausal_step else ", or export to C")
    )


def input_name(modality: Modality) -> str:
    """Name a modality's input, so that a user cannot overlook that it must be filtered."""
    return f"filtered_{modality.name}" if leading_filters(modality) else modality.name


class _PrefilteredModule(PipelineModule):
    """A model whose windows are cut from a signal that its `leading_filters` have already filtered."""

    def _filter(self, modality: Modality, windows: Tensor) -> Tensor:
        return Filters(modality.preprocessing.continuous_steps[len(leading_filters(modality)) :])(windows)


class GraphModule(nn.Module):
    """The computation of an ONNX file, on the CPU.

    Args:
        task: The model's task.
        pipeline: The fitted pipeline.

    Raises:
        EmgtorchError: If its task, its preprocessing or its head cannot be exported.
    """

    def __init__(self, task: Task, pipeline: Pipeline) -> None:
        super().__init__()
        self.outputs = task.graph_outputs()
        self.input_names = [input_name(modality) for modality in pipeline.front_end.modalities]
        self._modality_names = [modality.name for modality in pipeline.front_end.modalities]
        try:
            self.model = _PrefilteredModule(pipeline)
        except EmgtorchError as error:
            raise EmgtorchError(f"ONNX is exported from a torch module, but {error}") from error
        self.cpu().eval()

    def forward(self, windows: list[Tensor]) -> tuple[Tensor, ...]:
        """Map each modality's windows (windows, channels, time) to the outputs, each (windows, outputs)."""
        return self.outputs.compute(self.model(dict(zip(self._modality_names, windows, strict=True))))


def history_windows(pipeline: Pipeline) -> int | None:
    """Return the number of earlier windows that an output depends on, or None if there is no limit."""
    head = pipeline.scoring.head
    if isinstance(head, TCN):
        return memory_windows(pipeline.front_end) + receptive_field(head.levels)
    return None if head.input_tags.sequential else memory_windows(pipeline.front_end)


def describe_graph(task: Task, pipeline: Pipeline) -> dict[str, Any]:
    """Return what a user of the graph must know. The keys of further modalities start with their name."""
    windowing = pipeline.front_end.windowing
    metadata = task.graph_outputs().metadata | {
        "window_ms": float(windowing.length_ms),
        "step_ms": float(windowing.step_ms),
        "history_windows": history_windows(pipeline),
    }
    for k, modality in enumerate(pipeline.front_end.modalities):
        entries = {
            "channels": modality.channels,
            "units": modality.units,
            "fs": float(modality.fs),
            "window_samples": windowing.length(modality.fs),
            "filter_sos": [row for step in leading_filters(modality) for row in step.sos.tolist()],
        }
        prefix = f"{modality.name}." if k else ""
        metadata |= {prefix + key: value for key, value in entries.items()}
    return metadata
