"""Compile every Triton kernel for sm_80 and sm_90, with no GPU, and print registers and spills.

It exits with an error if any kernel spills.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from emgtorch.kernels.gpu import launch

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64"}


def planned_launches() -> list[tuple[str, ASTSource, int]]:
    """The launches that real calls would make, recorded in place of being run."""
    plans = []

    def record(kernel: Any, programs: int, warps: int, *arguments: Any, **constants: Any) -> None:
        kinds = [TYPES[a.dtype] if isinstance(a, torch.Tensor) else "i32" for a in arguments]
        signature = dict(zip(kernel.arg_names, kinds, strict=False)) | dict.fromkeys(constants, "constexpr")
        plans.append((f"{name}, {kinds[0][1:]}", ASTSource(kernel, signature, constants), warps))

    launch.run_on_device = record
    for dtype in TYPES:
        x = torch.zeros(64, 200, dtype=dtype)
        for order in 9, 31:
            name = f"AR({order})"
            launch.fit_ar(x, order, True)
            name += " backward"
            launch.fit_ar_backward(x, x, x, x, x, x, x, order, True)
        name = "GARCH(1,1)"
        launch.fit_garch(x, 1, 1, "ranked")
        name += " backward"
        launch.fit_garch_backward(x, x, x, 1, 1, "ranked")
        for kind in "hudgins", "moment", "level":
            name = f"{kind} sums"
            table = getattr(launch, f"{kind}_sums")(x)
            name += " backward"
            getattr(launch, f"{kind}_sums_backward")(x, table, table)
        name = "sample entropy"
        launch.template_matches(x, x[:, :1], 2)
    name = "IIR filter"
    launch.sos_filter(x, np.zeros((4, 6)), torch.zeros(64, 4, 2))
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
    print("| kernel | sm_80 registers | sm_90 registers | bytes spilled |\n| --- | --- | --- | --- |")
    spilled = 0
    for name, source, warps in planned_launches():
        registers, spills = zip(
            *(resources(source, warps, capability) for capability in (80, 90)), strict=True
        )
        print(f"| {name} | {registers[0]} | {registers[1]} | {sum(spills)} |", flush=True)
        spilled += sum(spills)
    if spilled:
        raise SystemExit("a kernel spills registers")


if __name__ == "__main__":
    main()
