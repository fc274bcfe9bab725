"""`emgtorch doctor`: list the installed packages and devices, and check the GPU kernels."""

import platform
from argparse import Namespace
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

import torch

from emgtorch import functional as F
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.feature_sets.feature_set import FeatureSet
from emgtorch.kernels.backend import backend_for, collect_kernel_checks
from emgtorch.runtime.devices import resolve_device
from emgtorch.runtime.optional_imports import import_optional
from emgtorch.runtime.terminal import show_table
from emgtorch.version import __version__

_PACKAGES = "torch", "numpy", "scipy", "pandas", "numba", "triton", "lightning", "hydra-core", "wandb"
_DEVICE_PACKAGES = "pylsl", "brainflow", "pyserial"
# Together, these features use every Triton kernel except the IIR filter's.
_FEATURES = "htd", "hjorth", "ld", "ar_garch", {"ar_garch": {"p": 2}}, "burg", "log_covariance", "sampen"


def _installed_versions() -> dict[str, str]:
    """Return the version of each relevant package that is installed."""
    versions = {}
    for name in *_PACKAGES, *_DEVICE_PACKAGES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def _describe_device(device: torch.device) -> str:
    if device.type != "cuda":
        return f"{device} ({platform.machine()}, {pluralise(torch.get_num_threads(), 'thread')})"
    major, minor = torch.cuda.get_device_capability(device)
    gpu_name = torch.cuda.get_device_name(device)
    return f"{device} ({gpu_name}, capability {major}.{minor}, CUDA {torch.version.cuda})"


def check_kernels(device: torch.device) -> dict[str, str]:
    """Run every Triton kernel on a small input, and compare it with the PyTorch implementation.

    Args:
        device: The device to run on.

    Returns:
        For each kernel's name, a description of its failure, or "" if the results agree.
    """
    x = torch.randn(2, 2, 96, generator=torch.Generator().manual_seed(0)).to(device)
    with collect_kernel_checks() as results:
        F.sos_filter(x, F.butterworth(1000.0, low=20.0))
        FeatureSet(_FEATURES, fs=1000.0)(x)
        FeatureSet(_FEATURES[:-1], fs=1000.0)(x.requires_grad_()).sum().backward()
    return results


def _describe_serial_ports() -> list[str]:
    """Return a line for each serial port, or one line that says why there are none."""
    try:
        ports = import_optional("serial.tools.list_ports", "serial").comports()
    except (EmgtorchError, OSError, AttributeError) as error:  # Some systems cannot list their ports.
        return [f"they cannot be listed: {error}"]
    return [f"{port.device} ({port.description})" for port in ports] or ["none was found"]


def run(options: Namespace) -> None:
    """Print the diagnostics. Exit with status 1 if a kernel fails its check."""
    device = resolve_device(options.device)
    versions = _installed_versions()
    backend = backend_for(device)
    show_table(
        ["package", "version"],
        [(name, versions.get(name, "not installed")) for name in _PACKAGES + _DEVICE_PACKAGES],
    )
    print("Serial ports:", *_describe_serial_ports(), sep="\n  ")
    kernel_results = check_kernels(device) if backend == "triton" else {}
    failures = {name: failure for name, failure in kernel_results.items() if failure}
    if kernel_results:
        show_table(
            ["kernel", "against PyTorch"],
            [(name, failure or "agrees") for name, failure in kernel_results.items()],
        )
        verdict = f"{len(kernel_results) - len(failures)} of {len(kernel_results)} GPU kernels agree"
    else:
        verdict = "no GPU kernel was checked, as the device is not a CUDA GPU"
    print("\nFor a bug report, paste these lines:\n")
    print(f"emgtorch {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {release}" for name, release in versions.items()))
    print(f"device {_describe_device(device)}, backend {backend}")
    print(verdict, *(f"{name}: {failure}" for name, failure in failures.items()), sep="; ")
    if failures:
        raise SystemExit(1)
