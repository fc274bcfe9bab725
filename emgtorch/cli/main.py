"""Parsing the command line. Each command's module loads only when it runs."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from emgtorch import __version__
from emgtorch.cli.plugins import import_plugins
from emgtorch.terminal import plain_messages


def _yes_or_no(word: str) -> bool:
    if word.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("say true or false")
    return word.lower() == "true"


def _reading(parser: argparse.ArgumentParser, channels: bool = True) -> None:
    group = parser.add_argument_group("reading files")
    group.add_argument("--fs", type=float, help="the sampling rate in Hz, where a file states none")
    if channels:
        group.add_argument("--channels", nargs="+", metavar="NAME", help="names or patterns such as 'EMG*'")
    group.add_argument("--encoding", help="the code page of text that is not Unicode, such as cp1251")
    group.add_argument("--label-column", help="the column of labels, where it has an unusual name")
    group.add_argument("--variable", help="the MATLAB or NumPy array, or the sheet, that holds the signal")
    group.add_argument("--max-megabytes", type=float, help="refuse larger files (default: 4096)")
    group.add_argument(
        "--fill-gaps-ms",
        type=float,
        help="cross gaps up to this long by a line (default: 5 for a model, else 0)",
    )
    group.add_argument("--block", type=int, help="which to read, from 1, where a file holds several")
    group = parser.add_argument_group("overriding the guesses that `inspect` lists; columns count from 0")
    group.add_argument("--vendor", help="the layout, such as labchart; or plain")
    group.add_argument("--separator", help="such as ';' or tab")
    group.add_argument("--decimal", choices=[".", ","])
    group.add_argument("--thousands", metavar="MARK", help="or none")
    group.add_argument("--first-line", type=int, help="of the samples, from 1")
    group.add_argument("--time-column", help="a name or an index; or none")
    group.add_argument("--time-unit", help="such as s or ms")
    group.add_argument(
        "--signal-columns", nargs="+", metavar="COLUMN", help="those that are signal, whatever they look like"
    )
    group.add_argument(
        "--transposed", type=_yes_or_no, metavar="true|false", help="whether each row is a channel"
    )
    group.add_argument("--samples-per-row", type=int, help="where each row is a window")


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
    parser.add_argument(
        "--adapt", action="store_true", help="follow a band that has moved; for model=adaptive"
    )
    parser.add_argument(
        "--dead-zone",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="for a regressor: of each range, around rest",
    )
    parser.add_argument(
        "--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for a regressor's estimates"
    )


def _plugins(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plugins", nargs="+", metavar="MODULE", help="your modules that name features or heads"
    )


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a saved model's folder")
    _plugins(parser)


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

    sub = command("inspect", "show what a file or folder holds, and what looks wrong")
    sub.add_argument("path", type=Path)
    sub.add_argument("--pattern", help="a folder's layout, such as 'S{subject}/{label}_{repetition}.csv'")
    _writing(sub, table=False, plot=True)
    _reading(sub)

    sub = command("features", "write a table of features, with one row for each window")
    sub.add_argument("files", nargs="*", type=Path, metavar="FILE")
    sub.add_argument("--list", action="store_true", help="print the feature bank")
    sub.add_argument(
        "--features", default="htd", help="as in a config: 'rms,wl,{ar: {order: 6}}' (default: %(default)s)"
    )
    sub.add_argument(
        "--preprocess", default="remove_offset", help="steps, written likewise (default: %(default)s)"
    )
    sub.add_argument("--window-ms", type=float, default=200.0)
    sub.add_argument("--step-ms", type=float, default=100.0)
    _plugins(sub)
    _writing(sub, table=True, plot=False)
    _reading(sub)

    sub = command("predict", "write each window's label and confidence, or its estimates")
    _model(sub)
    sub.add_argument("files", nargs="+", type=Path, metavar="FILE")
    _deciding(sub)
    _writing(sub, table=True, plot=True)
    _reading(sub, channels=False)

    sub = command("adapt", "make a model for the band as it sits now, from a short recording")
    _model(sub)
    sub.add_argument("files", nargs="+", type=Path, metavar="FILE")
    sub.add_argument("-o", "--output", type=Path, required=True, metavar="NEW", help="the new model's folder")
    labels = sub.add_mutually_exclusive_group()
    labels.add_argument(
        "--labels", nargs="+", metavar="CLASS", help="each file's class (default: its label column, if any)"
    )
    labels.add_argument("--unlabelled", action="store_true", help="ignore the labels in the files")
    _writing(sub, table=False, plot=False)
    _reading(sub, channels=False)

    sub = command("compare", "paired tests between runs on the same subjects")
    sub.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="run folders, or the folder of a sweep"
    )
    _writing(sub, table=True, plot=True)

    sub = command("live", "decode a Lab Streaming Layer stream, or a replayed file")
    _model(sub)
    _source(sub)
    sub.add_argument("--publish", metavar="NAME", help="send the decisions as an LSL stream")
    sub.add_argument("--duration", type=float, metavar="SECONDS", help="stop after this long")
    _deciding(sub)
    _reading(sub, channels=False)

    sub = command("coach", "record motions while watching their cepstra, and build a model")
    sub.add_argument("folder", type=Path, help="where the recordings and the model go")
    sub.add_argument("--motions", nargs="+", metavar="NAME", help="with --model, its classes by default")
    sub.add_argument("--repetitions", type=int, help="of each motion (default: 5, or 1 with --model)")
    sub.add_argument("--model", type=Path, help="a saved model to adapt, in place of building a new one")
    _plugins(sub)
    _source(sub)
    _reading(sub)

    sub = command("benchmark", "time emgtorch against the peers that are installed")
    sub.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="a folder with 3dc, emgdb, biopatrec and uci-basic-hand (default: simulated data)",
    )
    sub.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    sub.add_argument(
        "--only",
        nargs="+",
        choices=[
            "fits",
            "likelihood",
            "features",
            "gradients",
            "scaling",
            "job",
            "peak",
            "latency",
            "reading",
        ],
    )
    sub.add_argument("--repeats", type=int, default=5)
    _writing(sub, table=True, plot=True)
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
        import_plugins(getattr(options, "plugins", None))
        importlib.import_module(f"emgtorch.cli.{options.command}").run(options)
