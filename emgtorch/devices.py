"""Choosing where tensors live."""

import torch

from emgtorch.errors import EmgtorchError
from emgtorch.options import unknown


def choose_device(name: str | torch.device) -> torch.device:
    """The device asked for. "auto" takes CUDA or the CPU, but never MPS, which has no kernels."""
    available = {"cuda": torch.cuda.is_available(), "cpu": True, "mps": torch.backends.mps.is_available()}
    present = [kind for kind, is_present in available.items() if is_present]
    if name == "auto":
        return torch.device(present[0])
    kind, _, index = str(name).partition(":")
    count = torch.cuda.device_count() if kind == "cuda" else 1
    if kind not in present or (index and not (index.isdigit() and int(index) < count)):
        raise unknown("device", str(name), ["auto", *present])
    return torch.device(name)


def check_processes(processes: int, device: torch.device) -> None:
    """Raise unless each process of DDP can have a GPU of its own."""
    gpus = {"cuda": torch.cuda.device_count(), "mps": 1}.get(device.type)
    if gpus is not None and processes > gpus:
        raise EmgtorchError(
            f"processes={processes} needs a GPU for each, and there is {gpus}; lower it, or add device=cpu"
        )
