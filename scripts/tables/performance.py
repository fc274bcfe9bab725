"""Rebuild the docs' speed table and chart: python -m scripts.tables.performance DIR

DIR holds the folders 3dc, biopatrec, uci-basic-hand and emgdb. Run it on an idle computer.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from emgtorch.cli.main import main as run_command
from scripts.manual.markdown import RESULTS, ROOT, markdown_table, replace_block


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DIR")
    folder = parser.parse_args().folder
    chart = ROOT / "docs" / "speed.png"
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "speed.csv")
        run_command(["benchmark", "--data", folder, "--plot", str(chart), "-o", str(file), "--overwrite"])
        table = pd.read_csv(file, keep_default_na=False)
    table = table[~table.work.str.startswith("GPU kernel")]  # gpu_kernels.py writes those rows.
    table = table[~table.work.str.startswith("standard errors")]  # And standard_errors.py writes these.
    measured = table.pop("measured")[0]
    replace_block(RESULTS, "benchmark", f"{measured}.\n\n{markdown_table(table.columns, table.values)}")


if __name__ == "__main__":
    main()
