"""Groups of command-line flags that several subcommands share."""

import argparse
from pathlib import Path
from typing import Any


def _parse_bool(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("expected true or false")
    return text.lower() == "true"


def add_reading(parser: argparse.ArgumentParser, channels: bool = True) -> None:
    """Add the flags that are passed to `emgtorch.read`.

    Args:
        parser: The subcommand's parser.
        channels: Whether to add --channels and --channel-names. A command omits them if its model selects the
            channels.
    """
    group = parser.add_argument_group("reading files")
    group.add_argument(
        "--fs", type=float, help="sampling rate in Hz, for a file or a serial port that states none"
    )
    if channels:
        group.add_argument(
            "--channels",
            nargs="+",
            metavar="NAME",
            help="channels to use, as names, patterns such as 'EMG*', or types such as eeg",
        )
        group.add_argument(
            "--channel-names", nargs="+", metavar="NAME", help="a new name for each selected channel"
        )
    group.add_argument("--encoding", help="encoding of a text file that is not Unicode, such as cp1251")
    group.add_argument(
        "--label-column", help="name or index of the label column, if it is not detected; or none"
    )
    group.add_argument(
        "--variable", help="path of the signal in a MATLAB, NumPy, HDF5 or JSON file; or a workbook's sheet"
    )
    group.add_argument(
        "--max-megabytes", type=float, help="reject files that are larger than this (default: 4096)"
    )
    group.add_argument(
        "--fill-gaps-ms",
        type=float,
        help="interpolate linearly across gaps of up to this many ms (default: 5 with a model, else 0)",
    )
    group.add_argument(
        "--block", type=int, help="block or trial to read from a file that has several, counted from 1"
    )
    group = parser.add_argument_group(
        "file format", "These override the decisions that `inspect` lists. Columns are counted from 0."
    )
    group.add_argument(
        "--vendor", help="vendor's layout of a text file, such as labchart; or plain, for a MATLAB file too"
    )
    group.add_argument("--separator", help="column separator, such as ';' or tab")
    group.add_argument("--decimal", choices=[".", ","], help="decimal separator")
    group.add_argument("--thousands", metavar="MARK", help="thousands separator; or none")
    group.add_argument("--first-line", type=int, help="line on which the samples start, counted from 1")
    group.add_argument(
        "--time-column", help="name or index of the time column, or a time vector's path; or none"
    )
    group.add_argument("--time-unit", help="unit of the time column, such as s or ms")
    group.add_argument(
        "--signal-columns",
        nargs="+",
        metavar="COLUMN",
        help="columns to treat as signals, whatever their values",
    )
    group.add_argument(
        "--transposed",
        type=_parse_bool,
        metavar="true|false",
        help="whether each row, rather than each column, is a channel",
    )
    group.add_argument(
        "--samples-per-row",
        type=int,
        help="samples per channel in a row, for a table with one window per row",
    )
    group.add_argument("--sample-type", help="data type of a raw binary file, such as int16")
    group.add_argument(
        "--channel-count", type=int, help="number of channels in a raw binary file, or in an array of trials"
    )


def add_output(
    parser: argparse.ArgumentParser, table: bool, plot: bool, suffixes: str = ".csv, .parquet or .tex"
) -> None:
    """Add --overwrite, and the flags that name a command's output files.

    Args:
        parser: The subcommand's parser.
        table: Whether to add --output, for a command that writes a table.
        plot: Whether to add --plot, for a command that draws a figure.
        suffixes: The table's file types, as the help text lists them.
    """
    if table:
        parser.add_argument(
            "-o",
            "--output",
            type=Path,
            help=f"write the table to this {suffixes} file (default: print it)",
        )
    if plot:
        parser.add_argument(
            "--plot", type=Path, metavar="FILE", help="save a figure to this .png, .svg or .pdf file"
        )
    parser.add_argument("--overwrite", action="store_true", help="replace existing output files")


def add_postprocessing(parser: argparse.ArgumentParser) -> None:
    """Add the flags that control a model's decisions. Each applies to some tasks only."""
    parser.add_argument(
        "--vote", type=int, default=1, help="take a majority vote over this many windows (default: 1)"
    )
    parser.add_argument(
        "--reject",
        type=float,
        default=0.0,
        help="make no decision below this confidence, from 0 to 1 (default: 0)",
    )
    parser.add_argument(
        "--gate", action="store_true", help="make no decision until the onset of a contraction"
    )
    parser.add_argument(
        "--adapt",
        action="store_true",
        help="track electrode shift or re-donning without labels; for model=adaptive",
    )
    parser.add_argument("--smooth", action="store_true", help="smooth the class probabilities over time")
    parser.add_argument(
        "--reject-unknown",
        action="store_true",
        help="make no decision for a movement that is far from every trained class",
    )
    parser.add_argument(
        "--dead-zone",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="for a regressor: set an estimate to rest if it is within this fraction of its range from rest "
        "(default: 0)",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        help="for a detector: the confidence above which a burst is reported as a gesture",
    )
    parser.add_argument(
        "--limits",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="for a regressor: clip the estimates to this range",
    )


def add_plugins(parser: argparse.ArgumentParser) -> None:
    """Add --plugins, which `main` imports before the subcommand runs."""
    parser.add_argument(
        "--plugins",
        nargs="+",
        metavar="MODULE",
        help="modules or .py files that register custom features, heads or readers",
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the saved model's folder, with the --mvc recordings and the plugins that it may need."""
    parser.add_argument("model", type=Path, help="folder of a saved model, such as RUN/models/1")
    _add_mvc(
        parser,
        "recording of this session's maximum voluntary contractions (MVC), for an MVC-normalised model",
    )
    add_plugins(parser)


class _AppendInOrder(argparse.Action):
    """Action that appends (flag, values) to a list that several flags share, to keep their order."""

    def __call__(self, _: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), (self.option_strings[0], values)])


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose live sources or a replayed file."""
    group = parser.add_argument_group(
        "sources",
        "Give one source for each modality, in the model's order. The default is the LSL stream of type EMG.",
    )
    in_order: dict[str, Any] = {"dest": "sources", "action": _AppendInOrder, "default": []}
    group.add_argument(
        "--stream", nargs="+", metavar="NAME", help="read these Lab Streaming Layer (LSL) streams", **in_order
    )
    group.add_argument(
        "--board",
        nargs="+",
        metavar=("NAME", "KEY=VALUE"),
        help="read a BrainFlow board, as in: cyton serial_port=COM3 config=emg",
        **in_order,
    )
    group.add_argument(
        "--serial",
        nargs=1,
        metavar="PORT",
        help="read a serial port that sends one line of numbers per sample, at the sampling rate --fs",
        **in_order,
    )
    group.add_argument(
        "--baud", type=int, default=115200, help="baud rate of a serial port (default: %(default)s)"
    )
    group.add_argument(
        "--source",
        nargs=1,
        metavar="MODULE:CLASS",
        help="read a custom subclass of emgtorch.Source",
        **in_order,
    )
    group.add_argument(
        "--replay", type=Path, metavar="FILE", help="replay a recording instead of reading any other source"
    )
    group.add_argument(
        "--speed",
        type=float,
        default=1.0,
        help="replay speed: 1 is real time, and 0 is as fast as possible (default: 1)",
    )


def add_publishing(parser: argparse.ArgumentParser) -> None:
    """Add the flags that send decisions to other programs and devices."""
    group = parser.add_argument_group("sending the decisions", "The default host is this computer.")
    repeatable: dict[str, Any] = {"metavar": "[HOST:]PORT", "action": "append", "default": []}
    group.add_argument("--udp", help="send each decision as JSON in a UDP datagram", **repeatable)
    group.add_argument(
        "--osc", help="send Open Sound Control messages to the address /emgtorch", **repeatable
    )
    group.add_argument(
        "--to-serial", metavar="PORT", help="send lines of text to this serial port, at --baud"
    )
    group.add_argument("--publish", metavar="NAME", help="publish an LSL stream with this name")


def add_cues(parser: argparse.ArgumentParser) -> None:
    """Add the flags for recording with cues."""
    group = parser.add_argument_group("recording with cues")
    default = "(default: %(default)s)"
    group.add_argument("--motions", nargs="+", metavar="NAME", help="motions to cue, in addition to rest")
    group.add_argument("--repetitions", type=int, default=5, help=f"repetitions of each motion {default}")
    group.add_argument(
        "--hold",
        type=float,
        metavar="SECONDS",
        help="duration of each trial (default: 3, or 2 with --gestures)",
    )
    group.add_argument(
        "--pause", type=float, default=3.0, metavar="SECONDS", help=f"countdown before each trial {default}"
    )
    group.add_argument(
        "--shuffle", action="store_true", help="cue the motions in a random order in each round"
    )
    group.add_argument(
        "--pictures", type=Path, metavar="DIR", help="folder with a picture of each motion, such as open.png"
    )
    group.add_argument(
        "--gestures",
        action="store_true",
        help="record one short gesture per trial, instead of a held contraction",
    )
    group.add_argument(
        "--background",
        type=float,
        default=0.0,
        metavar="SECONDS",
        help="duration of everyday activity to record after the gestures",
    )
    group.add_argument("--no-window", action="store_true", help="print the cues instead of opening the GUI")


def add_fitts(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the Fitts test and of its simulated user."""
    group = parser.add_argument_group("the test", "The cursor's field extends from -1 to 1 along both axes.")
    group.add_argument(
        "--directions",
        nargs=4,
        metavar=("RIGHT", "LEFT", "UP", "DOWN"),
        help="a decoder's classes that move the cursor (default: those with these names, "
        "or the first four other than rest)",
    )
    group.add_argument(
        "--axes",
        nargs=2,
        metavar=("X", "Y"),
        help="a regressor's targets that move the cursor (default: the first two)",
    )
    default = "(default: %(default)s)"
    group.add_argument(
        "--distances",
        type=float,
        nargs="+",
        default=[0.4, 0.8],
        metavar="D",
        help=f"distances to the targets {default}",
    )
    group.add_argument(
        "--widths",
        type=float,
        nargs="+",
        default=[0.1, 0.16, 0.28],
        metavar="W",
        help=f"widths of the targets {default}",
    )
    group.add_argument("--trials", type=int, default=24, help=f"number of trials {default}")
    group.add_argument(
        "--dwell", type=float, default=1.0, help=f"seconds that the cursor must stay in a target {default}"
    )
    group.add_argument(
        "--timeout", type=float, default=15.0, help=f"time limit of a trial in seconds {default}"
    )
    group.add_argument(
        "--gain", type=float, default=0.6, help=f"maximum cursor speed, in distance per second {default}"
    )
    group.add_argument(
        "--seed",
        type=int,
        default=0,
        help="random seed for the order of the targets and the simulated user (default: 0)",
    )
    group = parser.add_argument_group("without a device")
    group.add_argument(
        "--simulate",
        type=int,
        nargs="?",
        const=True,
        metavar="SUBJECT",
        help="let this simulated subject take the test (default: the name of the model's folder, or 1)",
    )
    group.add_argument(
        "--turn",
        type=float,
        default=0.0,
        metavar="DEGREES",
        help="rotation of the simulated user's armband since training (default: 0)",
    )
    group.add_argument(
        "--no-window", action="store_true", help="open no GUI; a simulated test then runs as fast as possible"
    )


def add_preprocessing(parser: argparse.ArgumentParser) -> None:
    """Add the flags that preprocess a continuous signal."""
    parser.add_argument(
        "--preprocess",
        metavar="STEPS",
        help="preprocessing steps, as in '{butterworth: {low: 20}},notch,linear_envelope'",
    )
    _add_mvc(
        parser, "recording of maximum voluntary contractions (MVC), to scale the signal to per cent of MVC"
    )


def _add_mvc(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add --mvc, with a help text that starts with `purpose`."""
    parser.add_argument(
        "--mvc",
        action="append",
        type=Path,
        metavar="FILE",
        help=f"{purpose}; repeat the flag for several files",
    )
