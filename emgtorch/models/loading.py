"""Opening a saved model of either kind."""

from pathlib import Path
from typing import Any

import torch

from emgtorch.devices import choose_device
from emgtorch.errors import EmgtorchError
from emgtorch.models import storage
from emgtorch.models.decoder import Decoder
from emgtorch.models.regressor import Regressor
from emgtorch.options import UnknownPart


def load(path: str | Path, device: str | torch.device = "cpu") -> Any:
    """Load the `Decoder` or `Regressor` that a run or `save` wrote. It runs and imports no code."""
    stored = storage.read_model(Path(path).expanduser())
    device = choose_device(device)
    try:
        kind = Regressor if stored.description["task"] == "targets" else Decoder
        return kind.restore(stored, device)
    except UnknownPart as missing:
        raise EmgtorchError(
            f"{path} uses the {missing.kind} {missing.name!r}, which is not registered; "
            "first import the module "
            f"that names it with @emgtorch.{missing.kind}, or give that to the command with --plugins"
        ) from missing
    except (EmgtorchError, KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise EmgtorchError(f"{path} cannot be loaded by this emgtorch: {error}") from error
