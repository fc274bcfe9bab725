"""The argument parser and the entry point of the `emgtorch` command.

A subcommand's module is imported only when it runs, so that --help does not have to load PyTorch.
"""

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from emgtorch.cli import flags, shells
from emgtorch.cli.plugins import import_plugins
from emgtorch.runtime.terminal import concise_messages, force_utf8_output
from emgtorch.version import __version__


def _add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, help="a recording, or a folder of recordings")
    parser.add_argument(
        "--pattern", help="pattern of the file names in a folder, such as S{subject}/{label}_{repetition}.csv"
    )
    parser.add_argument(
        "--write-manifest",
        type=Path,
        metavar="FILE",
        help="write a draft manifest of a folder to this .csv file, to correct and train on",
    )
    flags.add_plugins(parser)
    flags.add_output(parser, table=False, plot=True)
    flags.add_reading(parser)


def _add_features_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="DATA",
        help="recordings; or one folder, manifest or name of a public data set",
    )
    parser.add_argument(
        "--pattern", help="pattern of the file names in a folder, such as S{subject}/{label}_{repetition}.csv"
    )
    parser.add_argument(
        "--root", type=Path, metavar="DIR", help="folder of a public data set, or of a manifest's files"
    )
    parser.add_argument(
        "--by",
        choices=["window", "trial", "subject"],
        help="write a row for each window, or the means of each trial, or of each subject and label "
        "(default: window, and for recordings without the subject, session and repetition)",
    )
    parser.add_argument(
        "--trials",
        help="contractions, to detect the trials; it takes options, as in '{contractions: {rise: 4}}' "
        "(default: the trials follow the labels or events)",
    )
    parser.add_argument("--list", action="store_true", help="list the available features and their options")
    parser.add_argument(
        "--features",
        default="htd",
        help="features to compute, as in 'rms,wl,{ar: {order: 6}}' (default: %(default)s)",
    )
    parser.add_argument(
        "--preprocess",
        default="by_sensor",
        help="preprocessing steps, in the syntax of --features. They replace the default, by_sensor, "
        "which for EMG is remove_offset",
    )
    parser.add_argument("--window-ms", type=float, default=200.0, help="window length in ms (default: 200)")
    parser.add_argument(
        "--step-ms", type=float, default=100.0, help="step between windows in ms (default: 100)"
    )
    parser.add_argument(
        "--device", default="auto", help="device to compute on: cpu, cuda, cuda:1 or mps (default: auto)"
    )
    flags.add_plugins(parser)
    flags.add_output(parser, table=True, plot=False)
    flags.add_reading(parser)


def _add_filter_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="FILE", help="recording to read")
    flags.add_preprocessing(parser)
    flags.add_plugins(parser)
    flags.add_output(parser, table=True, plot=True, suffixes=".csv")
    flags.add_reading(parser)


def _add_onsets_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="recordings to read")
    parser.add_argument(
        "--each-muscle",
        "--per-channel",
        action="store_true",
        help="detect contractions in each channel separately, and give their peak and mean amplitudes",
    )
    flags.add_preprocessing(parser)
    default = "(default: %(default)s)"
    parser.add_argument(
        "--rise",
        type=float,
        default=2.5,
        help=f"minimum ratio of a contraction's peak amplitude to the resting level {default}",
    )
    parser.add_argument(
        "--share",
        type=float,
        help="treat activity below this fraction of the peak as rest (default: 0.2 with --each-muscle, "
        "else 0)",
    )
    parser.add_argument(
        "--shortest-ms", type=float, default=100.0, help=f"minimum duration of a contraction in ms {default}"
    )
    parser.add_argument(
        "--gap-ms",
        type=float,
        default=150.0,
        help=f"merge contractions that are less than this many ms apart {default}",
    )
    flags.add_plugins(parser)
    flags.add_output(parser, table=True, plot=True)
    flags.add_reading(parser)


def _add_predict_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="recordings to read")
    flags.add_postprocessing(parser)
    flags.add_output(parser, table=True, plot=True)
    flags.add_reading(parser, channels=False)


def _add_adapt_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="recordings to read")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="NEW", help="folder for the adapted model"
    )
    labels = parser.add_mutually_exclusive_group()
    labels.add_argument(
        "--labels",
        nargs="+",
        metavar="CLASS",
        help="class of each file (default: from its label column or markers)",
    )
    labels.add_argument(
        "--unlabelled", action="store_true", help="ignore any labels in the files, and adapt without them"
    )
    parser.add_argument(
        "--background",
        nargs="+",
        type=Path,
        metavar="PATH",
        help="for gestures_tcn: files or a folder with this user's everyday activity",
    )
    flags.add_output(parser, table=False, plot=False)
    flags.add_reading(parser, channels=False)


def _add_export_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="PATH", help="folder for C, or a .onnx file"
    )
    parser.add_argument("--name", help="prefix of the C symbols (default: emg_ and the folder's name)")
    parser.add_argument(
        "--check",
        type=Path,
        metavar="FILE",
        help="run the export on this recording, and compare its outputs with Python's",
    )
    flags.add_postprocessing(parser)
    flags.add_output(parser, table=False, plot=False)
    flags.add_reading(parser, channels=False)


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RUN",
        help="folders of runs or of Fitts tests, or the folder of a sweep",
    )
    parser.add_argument(
        "--baseline",
        metavar="NAME",
        help="compare each run with this one only, given by its name in the table or its folder",
    )
    flags.add_output(parser, table=True, plot=True)


def _add_live_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    flags.add_source(parser)
    flags.add_publishing(parser)
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="stop after this many seconds")
    flags.add_postprocessing(parser)
    flags.add_reading(parser)


def _add_view_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="recording to replay")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="stop after this many seconds")
    parser.add_argument(
        "--no-window",
        action="store_true",
        help="print changes in each channel's quality instead of opening the GUI",
    )
    flags.add_preprocessing(parser)
    flags.add_plugins(parser)
    flags.add_source(parser)
    flags.add_reading(parser)


def _add_record_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="folder to which the trials are added")
    parser.add_argument("--traces", action="store_true", help="show the signal traces, as `view` does")
    parser.add_argument("--label", help="class of the entire trial (default: classes come from the markers)")
    parser.add_argument("--subject", help="subject's identifier, for the manifest")
    parser.add_argument("--session", help="session's identifier, for the manifest")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="stop after this many seconds")
    parser.add_argument(
        "--modalities",
        nargs="+",
        metavar="NAME",
        help="modality name of each source, if there are several (default: their types)",
    )
    parser.add_argument(
        "--markers",
        nargs="*",
        metavar="NAME",
        help="LSL streams to read markers from (default, with --stream: those of type Markers)",
    )
    flags.add_cues(parser)
    flags.add_plugins(parser)
    flags.add_source(parser)
    flags.add_reading(parser)


def _add_fitts_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="folder for the results (default: a new one in outputs/fitts)",
    )
    flags.add_fitts(parser)
    flags.add_source(parser)
    flags.add_postprocessing(parser)
    flags.add_reading(parser)


def _add_coach_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="folder for the recordings and the model")
    parser.add_argument(
        "--motions", nargs="+", metavar="NAME", help="motions to record (default, with --model: its classes)"
    )
    parser.add_argument(
        "--repetitions", type=int, help="repetitions of each motion (default: 5, or 1 with --model)"
    )
    parser.add_argument("--model", type=Path, help="saved model to adapt, instead of fitting a new one")
    parser.add_argument(
        "--mmld",
        action="store_true",
        help="use cepstral features with the modified maximum likelihood distance (MMLD) classifier, "
        "and report class overlap instead of confusion",
    )
    parser.add_argument("--traces", action="store_true", help="show the signal traces, as `view` does")
    flags.add_plugins(parser)
    flags.add_source(parser)
    flags.add_reading(parser)


def _add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="auto", help="device to check: cpu, cuda, cuda:1 or mps (default: auto)"
    )


def _add_benchmark_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="folder with the data sets 3dc, emgdb, biopatrec and uci-basic-hand (default: simulated data)",
    )
    parser.add_argument("--device", default="cpu", help="device to time: cpu, cuda or mps (default: cpu)")
    parser.add_argument(
        "--only",
        help="run only these sections; cards estimates the GPU kernels' times, "
        "and job times a complete evaluation",
        nargs="+",
        choices=[
            "fits",
            "likelihood",
            "growth",
            "cards",
            "features",
            "each_feature",
            "gradients",
            "scaling",
            "job",
            "peak",
            "latency",
            "live",
            "reading",
        ],
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="repeats of each timing (default: %(default)s)"
    )
    flags.add_output(parser, table=True, plot=True)


class _Command(NamedTuple):
    """A subcommand's one-line summary, and the function that adds its arguments to its parser."""

    summary: str
    add_arguments: Callable[[argparse.ArgumentParser], None] | None


_COMMANDS = {
    "train": _Command("train and test a model, or run a study; takes Hydra's arguments", None),
    "inspect": _Command(
        "describe a file or a folder of recordings, and check the signal quality", _add_inspect_arguments
    ),
    "features": _Command(
        "compute a table of features, with one row per window, trial or subject", _add_features_arguments
    ),
    "filter": _Command(
        "filter a recording or compute its envelope, optionally in per cent of a maximum contraction",
        _add_filter_arguments,
    ),
    "onsets": _Command("detect the onset and offset of each contraction", _add_onsets_arguments),
    "predict": _Command(
        "run a saved model on recordings, to predict classes, continuous targets or gestures",
        _add_predict_arguments,
    ),
    "adapt": _Command(
        "adapt a saved model from a short recording, as after electrode shift or re-donning",
        _add_adapt_arguments,
    ),
    "export": _Command(
        "export a model as C for a microcontroller or a shared library, or as ONNX", _add_export_arguments
    ),
    "compare": _Command(
        "compare runs on the same subjects, or Fitts tests, with paired statistical tests",
        _add_compare_arguments,
    ),
    "live": _Command("decode a device, a stream or a replayed file in real time", _add_live_arguments),
    "view": _Command(
        "show the live signal of a device or a file, with each channel's quality", _add_view_arguments
    ),
    "record": _Command(
        "record trials from a device, with or without cues, into a folder for data=folder",
        _add_record_arguments,
    ),
    "fitts": _Command(
        "run a closed-loop Fitts' law test, in which a model steers a cursor into targets",
        _add_fitts_arguments,
    ),
    "coach": _Command(
        "record motions with live feedback on their separability, and fit a model", _add_coach_arguments
    ),
    "doctor": _Command(
        "check the installation and the GPU kernels, and print details for a bug report",
        _add_doctor_arguments,
    ),
    "benchmark": _Command(
        "time emgtorch against other libraries that are installed", _add_benchmark_arguments
    ),
}


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of all subcommands. `train` is only listed, since Hydra parses its arguments."""
    parser = argparse.ArgumentParser(
        prog="emgtorch", description="EMG features, classifiers and live decoding."
    )
    parser.add_argument("--version", action="version", version=f"emgtorch {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.summary, description=command.summary)
        if command.add_arguments:
            command.add_arguments(subparser)
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the subcommand that `arguments` names. They default to `sys.argv[1:]`."""
    force_utf8_output()
    arguments = shells.strip_quotes(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] == ["train"]:
        sys.argv = [sys.argv[0], *arguments[1:]]
        importlib.import_module("emgtorch.cli.train").main()
        return
    options = build_parser().parse_args(arguments or ["--help"])
    for name in {"files", "runs"} & vars(options).keys():
        setattr(options, name, shells.expand_paths(getattr(options, name)))
    with concise_messages():
        import_plugins(getattr(options, "plugins", None))
        importlib.import_module(f"emgtorch.cli.{options.command}").run(options)
