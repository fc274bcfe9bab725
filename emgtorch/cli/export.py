"""`emgtorch export`: write a saved model as C source code, or as an ONNX file."""

import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from emgtorch.cli.arguments import read_file
from emgtorch.cli.models import control_options, load_model
from emgtorch.errors import EmgtorchError
from emgtorch.export import checking
from emgtorch.export.onnx import checking as onnx_checking
from emgtorch.export.onnx.file import is_onnx_path
from emgtorch.runtime.optional_imports import import_optional

_MIN_AGREEMENT = 0.95  # Rounding changes only a few decisions per thousand, so less indicates a bug.


def _check_agreement(match_rate: float) -> None:
    if match_rate < _MIN_AGREEMENT:
        raise EmgtorchError("the agreement is too low; do not use this export, and please report it")


def _export_onnx(model: Any, control: dict[str, Any], options: Namespace) -> None:
    """Write an ONNX file. With --check, run it in onnxruntime on a recording."""
    if options.check:
        import_optional("onnxruntime", "onnx")
        recording = read_file(options.check, options, model)
        expected = model.predict(recording)
        if all(expected.reasons):
            raise EmgtorchError(f"{options.check} has no window to compare: {expected.reasons[0]}")
    model.export(options.output, name=options.name, overwrite=options.overwrite, **control)
    print(f"Wrote {options.output}. Its metadata gives the channels, units, sampling rate and window.")
    if not options.check:
        return
    agreement = onnx_checking.compare_on_signal(
        options.output, model.task, model.pipeline, recording, expected
    )
    print(f"ONNX and Python agree in {100 * agreement.match_rate:.2f}% of {agreement.n_windows} windows.")
    for name, difference in agreement.max_differences.items():
        print(f"The largest difference in the {name} is {difference:.2g}.")
    _check_agreement(agreement.match_rate)


def _export_c(model: Any, control: dict[str, Any], options: Namespace) -> None:
    """Write a C library. With --check, compile it and run it on a recording."""
    if options.check:
        checking.find_compiler()
        recording = read_file(options.check, options, model)
        expected = model.predict(recording, **control)
    model.export(options.output, name=options.name, overwrite=options.overwrite, **control)
    print(f"Wrote {options.output}. Its README.md gives the units, sampling rate, and flash and RAM use.")
    if not options.check:
        return
    samples = model.pipeline.front_end.modalities[0].to_array(recording)
    with tempfile.TemporaryDirectory() as build_folder:
        program = checking.build(options.output, Path(build_folder, "decide.exe"))
        agreement = checking.compare(model.task, expected, checking.run_program(program, samples))
    print(
        f"C and Python decide the same in {100 * agreement.match_rate:.2f}% of {agreement.n_windows} windows."
    )
    for name, difference in agreement.max_differences.items():
        if name != "time_s":
            print(f"The largest difference in {name} is {difference:.2g}.")
    _check_agreement(agreement.match_rate)


def run(options: Namespace) -> None:
    """Export the model. With --check, compare its outputs with Python's on a recording."""
    model = load_model(options)
    export = _export_onnx if is_onnx_path(options.output) else _export_c
    export(model, control_options(model, options), options)
