"""Parsing the command line. Each command's module loads only when it runs."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from emgtorch import __version__
from emgtorch.data.reading import MAX_MEGABYTES
from emgtorch.terminal import plain_messages


def _reading(parser: argparse.ArgumentParser, channels: bool = True) -> None:
    group = parser.add_argument_group("reading files")
    group.add_argument("--fs", type=float, help="the sampling rate in Hz, where a file states none")
    if channels:
        group.add_argument("--channels", nargs="+", metavar="NAME", help="names or patterns such as 'EMG*'")
    group.add_argument("--encoding", help="the code page of text that is not Unicode, such as cp1251")
    group.add_argument("--label-column", help="the column of labels, where it has an unusual name")
    group.add_argument("--variable", help="the MATLAB or NumPy array, or the sheet, that holds the signal")
    group.add_argument(
        "--max-megabytes", type=float, default=MAX_MEGABYTES, help="refuse larger files (%(default)g)"
    )


def _writing(parser: argparse.ArgumentParser, table: bool, plot: bool) -> None:
    if table:
        parser.add_argument(
            "-o", "--output", type=Path, help="a .csv or .parquet file (default: CSV on the terminal)"
        )
    if plot:
        parser.add_argument("--plot", type=Path, metavar="FILE", help="draw into a .png, .svg or .pdf file")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _deciding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--vote", type=int, default=1, help="decide by the majority of this many windows")
    parser.add_argument(
        "--reject", type=float, default=0.0, help="make no decision below this confidence, from 0 to 1"
    )
    parser.add_argument("--gate", action="store_true", help="make no decision until a contraction starts")


def _source(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--stream",
        nargs="+",
        metavar="NAME",
        help="the LSL stream of each modality (default: the one of type EMG)",
    )
    source.add_argument("--replay", type=Path, metavar="FILE", help="replay a recording in place of a stream")
    parser.add_argument("--speed", type=float, default=1.0, help="of the replay; 0 is as fast as possible")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="emgtorch", description="EMG features, classifiers and live decoding."
    )
    parser.add_argument("--version", action="version", version=f"emgtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    command("train", "train and test a model, or run a study; takes Hydra's arguments")

    own = command("inspect", "show what a file or folder holds, and what looks wrong")
    own.add_argument("path", type=Path)
    own.add_argument("--pattern", help="a folder's layout, such as 'S{subject}/{label}_{repetition}.csv'")
    _writing(own, table=False, plot=True)
    _reading(own)

    own = command("features", "write a table of features, with one row for each window")
    own.add_argument("files", nargs="*", type=Path, metavar="FILE")
    own.add_argument("--list", action="store_true", help="print the feature bank")
    own.add_argument(
        "--features", default="htd", help="as in a config: 'rms,wl,{ar: {order: 6}}' (default: %(default)s)"
    )
    own.add_argument(
        "--preprocess", default="remove_offset", help="steps, written likewise (default: %(default)s)"
    )
    own.add_argument("--window-ms", type=float, default=200.0)
    own.add_argument("--step-ms", type=float, default=100.0)
    _writing(own, table=True, plot=False)
    _reading(own)

    own = command("predict", "write the time, label and confidence of each window")
    own.add_argument("model", type=Path)
    own.add_argument("files", nargs="+", type=Path, metavar="FILE")
    _deciding(own)
    _writing(own, table=True, plot=True)
    _reading(own, channels=False)

    own = command("compare", "paired tests between runs on the same subjects")
    own.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="run folders, or the folder of a sweep"
    )
    _writing(own, table=True, plot=True)

    own = command("live", "decode a Lab Streaming Layer stream, or a replayed file")
    own.add_argument("model", type=Path)
    _source(own)
    own.add_argument("--publish", metavar="NAME", help="send the decisions as an LSL stream")
    own.add_argument("--duration", type=float, metavar="SECONDS", help="stop after this long")
    _deciding(own)
    _reading(own, channels=False)

    own = command("coach", "record motions while watching their cepstra, and build a model")
    own.add_argument("folder", type=Path, help="where the recordings and the model go")
    own.add_argument("--motions", nargs="+", required=True, metavar="NAME")
    own.add_argument("--repetitions", type=int, default=5)
    _source(own)
    _reading(own)

    own = command("benchmark", "time emgtorch against the peers that are installed")
    own.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="a folder with 3dc, emgdb, biopatrec and uci-basic-hand (default: simulated data)",
    )
    own.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    own.add_argument(
        "--only",
        nargs="+",
        choices=["fits", "likelihood", "features", "scaling", "peak", "latency", "reading"],
    )
    own.add_argument("--repeats", type=int, default=5)
    _writing(own, table=True, plot=True)
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] == ["train"]:
        sys.argv = [sys.argv[0], *arguments[1:]]
        importlib.import_module("emgtorch.cli.train").main()
        return
    options = _parser().parse_args(arguments)
    with plain_messages():
        importlib.import_module(f"emgtorch.cli.{options.command}").run(options)
