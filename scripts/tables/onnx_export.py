"""Rebuild the table of ONNX files: python -m scripts.tables.onnx_export DIR

DIR holds the folder 3dc. It needs onnxscript and onnxruntime.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import emgtorch
from emgtorch.export.onnx.checking import run_on_signal
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.tables.export import concatenate_trials

_PRESETS = "recommended", "tcn"


def compare_subject(preset: str, data: emgtorch.Dataset) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit and export a preset on one subject's training session, and run it on the joined test trials.

    Returns:
        The probabilities (windows, classes) from onnxruntime and from `predict`, and the file's bytes.
    """
    decoder = emgtorch.Decoder.preset(preset).fit(data.select(sessions="train"))
    signal = concatenate_trials(data.select(sessions="test"))
    decisions = decoder.predict(signal)
    is_usable = decisions.reasons == ""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.onnx")
        decoder.export(path)
        probabilities = run_on_signal(path, decoder.pipeline, signal, is_usable)
        print(f"{preset}: compared {is_usable.sum()} of {len(is_usable)} windows", flush=True)
        return probabilities, decisions.probabilities[is_usable], path.stat().st_size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", emgtorch.EmgtorchWarning)

    data = emgtorch.load_dataset("3dc", root=folder / "3dc")
    rows = []
    for preset in _PRESETS:
        results = [compare_subject(preset, data.select(subjects=subject)) for subject in data.subjects]
        from_onnx, from_torch, sizes = zip(*results, strict=True)
        actual, expected = np.concatenate(from_onnx), np.concatenate(from_torch)
        is_same = actual.argmax(1) == expected.argmax(1)
        labels = f"{100 * is_same.mean():.3f}% ({(~is_same).sum()} differ)"
        difference = f"{abs(actual - expected).max():.1e}"
        rows.append([f"`{preset}`", len(sizes), len(actual), labels, difference, f"{max(sizes) / 1e6:.1f}"])
    header = ["model", "subjects", "windows", "same label", "largest difference in probability", "file (MB)"]
    replace_block(RESULTS, "onnx agreement", markdown_table(header, rows))


if __name__ == "__main__":
    main()
