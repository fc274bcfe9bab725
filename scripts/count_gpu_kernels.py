"""Count what each GPU kernel does, for the benchmark's estimates: python scripts/count_gpu_kernels.py DIR

DIR holds the folder 3dc. The kernels are compiled for a T4, and their PTX is run on the CPU.
"""

import argparse
import json
import sys
from pathlib import Path

import torch
from documents import ROOT

from emgtorch.benchmark.cards import CHANNELS, COUNTS_FILE, Counts, kernel_calls
from emgtorch.benchmark.timing import Bench
from emgtorch.kernels.gpu import launch

sys.path.insert(0, str(ROOT / "tests"))
from ptx import Emulator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path)
    x = Bench(parser.parse_args().folder, torch.device("cpu"), 1).windows(8)[:, :CHANNELS].flatten(0, 1)
    card = Emulator(75)
    launch.run_on_device = card.run
    counts = {}
    for name, call in kernel_calls(x).items():
        call()
        ran = card.launches[-1]
        totals = ran.instructions, ran.double_instructions, ran.bytes
        counts[name] = Counts(*(round(total / len(x)) for total in totals))._asdict()
    COUNTS_FILE.write_text(json.dumps(counts, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
