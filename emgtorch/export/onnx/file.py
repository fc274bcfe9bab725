"""Tracing a pipeline into an ONNX graph, and writing it to one file with its metadata."""

import importlib.util
import io
import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError, warn
from emgtorch.export.onnx.checking import check_against_torch, noise_windows
from emgtorch.export.onnx.graph import GraphModule, describe_graph, leading_filters
from emgtorch.filesystem.atomic import check_overwrite, writing
from emgtorch.options.validation import unknown_name_error
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.runtime.optional_imports import import_optional
from emgtorch.tasks.base import Task
from emgtorch.version import __version__

FORMAT_VERSION = 1
"""The version of the names and meanings of a file's inputs, outputs and metadata."""
_MIN_TORCH = "2.9"  # The first version whose default exporter is based on `torch.export`.
_OPSET = 18  # The oldest that the exporter writes natively, so that the most runtimes can load the file.


def is_onnx_path(path: Path) -> bool:
    """Return whether an export's path asks for an ONNX file, instead of a folder of C."""
    return path.suffix.lower() == ".onnx"


def _check_options(task: Task, name: str | None, options: Mapping[str, Any]) -> None:
    """Raise for an option that only the export to C has, unless it has its default value."""
    if name is not None:
        raise EmgtorchError("name does not apply to ONNX, as it is the prefix of C symbols; leave it out")
    for option, value in options.items():
        if option not in task.options:
            raise unknown_name_error("option", option, task.options)
        default = task.options[option]
        if value is not default and (default is None or value != default):
            raise EmgtorchError(
                f"{option} does not apply to ONNX, whose outputs are not postprocessed; "
                "leave it out, or export to C"
            )


@contextmanager
def _silenced() -> Iterator[None]:
    """Hide the exporter's warnings and logs, and the partial graph that it prints after an error."""
    disabled_level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_level)


def _explain_failure(error: BaseException) -> str:
    """Reduce the exporter's chain of errors to emgtorch's own, or else to the start of the innermost."""
    while error.__cause__ and not isinstance(error, EmgtorchError):
        error = error.__cause__
    if isinstance(error, EmgtorchError):
        return str(error)
    summary = str(error).strip().partition("\n")[0]
    return f"torch cannot export this model to ONNX: {type(error).__name__}: {summary}"


def _trace(module: GraphModule, windows: list[Tensor]) -> Any:
    """Convert a module to an `onnx.ModelProto` that takes any number of windows."""
    optimizer = import_optional("onnxscript", "onnx").optimizer
    n_windows = torch.export.Dim("windows")
    try:
        with _silenced():
            program = torch.onnx.export(
                module,
                (windows,),
                input_names=module.input_names,
                output_names=module.outputs.names,
                dynamic_shapes=([{0: n_windows} for _ in windows],),
                opset_version=_OPSET,
                optimize=False,  # It would remove the `+ 1e-12` of a custom feature or head.
                verbose=False,
            )
            assert program is not None
            optimizer.fold_constants(program.model)
            optimizer.remove_unused_nodes(program.model)
    except torch.onnx.OnnxExporterError as error:
        raise EmgtorchError(_explain_failure(error)) from error
    model = program.model_proto
    # If the code needs a fixed size, the exporter fixes it without an error.
    if not all(node.type.tensor_type.shape.dim[0].dim_param for node in model.graph.input):
        raise EmgtorchError(
            "a custom feature or head fixes the number of windows, so it cannot be exported to ONNX; "
            "use x.shape[0] instead of len(x), and no Python loop over the windows"
        )
    return model


def _replace_metadata(model: Any, metadata: Mapping[str, Any]) -> None:
    """Store each entry as JSON, and remove the exporter's notes, which hold paths of this computer."""
    graph = model.graph
    for part in model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer:
        part.ClearField("metadata_props")
    model.producer_name = "emgtorch"
    model.producer_version = __version__
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=json.dumps(value))


def export(
    task: Task,
    pipeline: Pipeline,
    path: Path,
    *,
    name: str | None,
    overwrite: bool,
    simulated: bool,
    options: Mapping[str, Any],
) -> None:
    """Write a pipeline as an ONNX file. If onnxruntime is installed, the graph is checked first.

    Args:
        task: The model's task.
        pipeline: The fitted pipeline.
        path: The file to write.
        name: The prefix of C symbols, which must be None.
        overwrite: Whether to replace an existing file.
        simulated: Whether the model was trained on simulated data, which the metadata states.
        options: Options of `stream`, which must have their default values.

    Raises:
        EmgtorchError: If a part or option cannot be exported, a package is missing, or the file exists.
    """
    module = GraphModule(task, pipeline)
    _check_options(task, name, options)
    if path.is_dir():
        raise EmgtorchError(f"{path} is a folder; choose another name for the ONNX file")
    check_overwrite(path, overwrite)
    if torch.__version__ < _MIN_TORCH:
        raise EmgtorchError(f"ONNX needs torch {_MIN_TORCH} or later, not {torch.__version__}; upgrade torch")
    windows = noise_windows(pipeline)
    model = _trace(module, windows)
    header = {"format_version": FORMAT_VERSION, "simulated": simulated}
    _replace_metadata(model, header | describe_graph(task, pipeline))
    serialised = model.SerializeToString()
    if importlib.util.find_spec("onnxruntime"):
        check_against_torch(serialised, module, windows)
    else:
        warn("the ONNX graph was not checked against torch, as onnxruntime is not installed")
    with writing(path, overwrite) as temporary:
        temporary.write_bytes(serialised)
    for modality in pipeline.front_end.modalities:
        if leading_filters(modality):
            warn(
                f"{path} takes windows of filtered {modality.name}; first apply the filter_sos of its "
                "metadata to the continuous signal"
            )
