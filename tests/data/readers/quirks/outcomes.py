"""Reading of one generated file as a user would, and classification of the outcome."""

import re
import warnings
from enum import Enum
from typing import NamedTuple

import numpy as np

from emgtorch import EmgtorchError, EmgtorchWarning, read

from . import basic_tables, hard_tables, instrument_files, matlab_files
from .mismatches import find_mismatches

FAMILIES = {
    "basic-tables": basic_tables.write_random_file,
    "hard-tables": hard_tables.write_random_file,
    "matlab": matlab_files.write_random_file,
    "instruments": instrument_files.write_random_file,
}


class Outcome(Enum):
    """How a file was read, from best to worst."""

    CORRECT = "correct"
    NECESSARY_ADVICE = "correct after advice on what the file lacks"
    AVOIDABLE_ADVICE = "correct after advice, though the file holds evidence"
    WARNED = "misread, with a warning that names the problem"
    RIGHTLY_REFUSED = "refused, naming the file's fault"
    REFUSED = "refused otherwise"
    CRASHED = "an exception other than `EmgtorchError`"
    SILENT = "misread in silence"


CORRECT_OUTCOMES = {Outcome.CORRECT, Outcome.NECESSARY_ADVICE, Outcome.AVOIDABLE_ADVICE}


class Result(NamedTuple):
    """The outcome for one file."""

    outcome: Outcome
    quirks: list[str]
    details: str


def read_with_advice(truth, options):
    """Read a file, adding to `options` the right value of the first option that each error asks for.

    Returns:
        The recording, and the warnings of the last attempt without the file's path.
    """
    while True:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                recording = read(truth.path, **options)
        except EmgtorchError as error:
            advised = re.findall(r"\b(?:give|with) (?=(\w+))", str(error))
            name = next((name for name in advised if name in truth.answers.keys() - options.keys()), None)
            if name is None:
                raise
            options[name] = truth.answers[name]
        else:
            messages = [str(entry.message) for entry in caught if issubclass(entry.category, EmgtorchWarning)]
            return recording, [message.replace(str(truth.path), "") for message in messages]


def classify(truth):
    """Read a generated file, and return the outcome with its details."""
    options = {}
    try:
        recording, messages = read_with_advice(truth, options)
    except EmgtorchError as error:
        message = str(error).replace(str(truth.path), "")
        is_right = truth.may_refuse and re.search(truth.may_refuse, message)
        return Outcome.RIGHTLY_REFUSED if is_right else Outcome.REFUSED, f"with {options}{message}"
    except Exception as error:
        return Outcome.CRASHED, f"with {options}: {error!r}"
    if mismatches := list(find_mismatches(truth, recording)):
        is_named = all(mismatch.is_named_in(messages) for mismatch in mismatches)
        details = f"with {options}: {[mismatch.description for mismatch in mismatches]}; warnings {messages}"
        return Outcome.WARNED if is_named else Outcome.SILENT, details
    if options.keys() - truth.unstated:
        return Outcome.AVOIDABLE_ADVICE, f"with {options}"
    return Outcome.NECESSARY_ADVICE if options else Outcome.CORRECT, f"with {options}"


def check_seed(family, seed, folder):
    """Write one of a family's files into a folder, read it, and return the `Result`."""
    truth = FAMILIES[family](np.random.default_rng(seed), folder)
    outcome, details = classify(truth)
    return Result(outcome, truth.quirks, details)
