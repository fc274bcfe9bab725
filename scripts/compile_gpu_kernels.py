"""Compile every Triton kernel with no GPU: python scripts/compile_gpu_kernels.py [CAPABILITY ...]

It prints registers and spills, by default for 75, 80 and 90. It fails if more than a few registers spill.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from emgtorch.benchmark.cards import kernel_calls
from emgtorch.kernels.gpu import launch

MOST_SPILLED_BYTES = 128
TYPES = {torch.float32: "*fp32", torch.float64: "*fp64"}


def planned_launches() -> list[tuple[str, ASTSource, int]]:
    """The launches that real calls would make, recorded in place of being run."""
    plans = []

    def record(kernel: Any, programs: int, warps: int, *arguments: Any, **constants: Any) -> None:
        kinds = [TYPES[a.dtype] if isinstance(a, torch.Tensor) else "i32" for a in arguments]
        signature = dict(zip(kernel.arg_names, kinds, strict=False)) | dict.fromkeys(constants, "constexpr")
        plans.append((f"{name}, {kinds[0][1:]}", ASTSource(kernel, signature, constants), warps))

    for dtype in TYPES:
        launch.run_on_device = lambda *arguments, **constants: None
        calls = kernel_calls(torch.randn(64, 200, dtype=dtype))
        launch.run_on_device = record
        for name in calls:
            calls[name]()
    return plans


def resources(source: ASTSource, warps: int, capability: int) -> tuple[int, int]:
    """Registers a thread, and bytes spilled, as the assembler reports them."""
    ptx = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": warps}).asm["ptx"]
    target = re.findall(r"\.target (sm_\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "kernel.ptx")).write_text(ptx)
        command = [
            triton.knobs.nvidia.ptxas.path,
            "-v",
            f"--gpu-name={target}",
            file,
            "-o",
            file.with_suffix(".o"),
        ]
        log = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stderr
    return int(re.findall(r"Used (\d+) registers", log)[0]), sum(
        map(int, re.findall(r"(\d+) bytes spill", log))
    )


def main() -> None:
    capabilities = [int(number) for number in sys.argv[1:]] or [75, 80, 90]
    cards = ", ".join(f"sm_{capability}" for capability in capabilities)
    print(f"| kernel | registers on {cards} | bytes spilled |\n| --- | --- | --- |")
    spilled = 0
    for name, source, warps in planned_launches():
        registers, spills = zip(
            *(resources(source, warps, capability) for capability in capabilities), strict=True
        )
        print(f"| {name} | {', '.join(map(str, registers))} | {sum(spills)} |", flush=True)
        spilled = max(spilled, *spills)
    if spilled > MOST_SPILLED_BYTES:
        raise SystemExit("a kernel spills registers")


if __name__ == "__main__":
    main()
