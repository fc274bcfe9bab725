"""The JSON files of a run, with their version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from emgtorch import atomic
from emgtorch.errors import EmgtorchError

FORMAT_VERSION = 2


def read_result(file: Path) -> dict[str, Any]:
    """One of a run's JSON files, checked for its version."""
    try:
        result = json.loads(file.read_text(encoding="utf-8"))
        version = int(result["format_version"])
    except (FileNotFoundError, NotADirectoryError) as error:
        raise EmgtorchError(
            f"{file.parent} holds no {file.name}; name the folder of a finished run"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise EmgtorchError(f"{file} is damaged, or was not written by emgtorch") from error
    if version > FORMAT_VERSION:
        raise EmgtorchError(
            f"{file} has format {version}, and this emgtorch reads up to {FORMAT_VERSION}; upgrade emgtorch"
        )
    return result


def result_text(result: Mapping[str, Any]) -> str:
    """The text of such a file."""
    return atomic.as_json({"format_version": FORMAT_VERSION, **result})
