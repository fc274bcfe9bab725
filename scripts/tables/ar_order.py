"""Rebuild the table of AR orders in needle EMG: python -m scripts.tables.ar_order DIR

DIR holds the folder needle. The study runs with its default settings.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from scripts.manual.markdown import RESULTS, ROOT, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments

BLOCK = "ar-order"
CRITERIA = "MDL", "Akaike's BIC", "AIC"


def run_study(root: Path, *overrides: str) -> pd.DataFrame:
    """Run `ar_order_study` on the needle data set, and return its table of orders."""
    with tempfile.TemporaryDirectory() as scratch:
        run_folder = Path(scratch, "run")
        command = [sys.executable, str(ROOT / "train.py"), "experiment=ar_order_study", "data=needle"]
        command += [f"data.root='{root}'", "wandb.mode=disabled", f"hydra.run.dir='{run_folder}'"]
        subprocess.run([*command, *overrides], check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(run_folder / "tables" / "orders.csv")


def format_orders(table: pd.DataFrame, column: str, number_format: str) -> list[str]:
    """Format a column's mean ± SD at each epoch length."""
    pairs = zip(table[column], table[f"{column}, SD"], strict=True)
    return [f"{mean:{number_format}} ± {sd:{number_format}}" for mean, sd in pairs]


def main() -> None:
    folder, _ = parse_table_arguments(__doc__, [BLOCK])
    root = folder.resolve() / "needle"
    everyone = run_study(root)
    controls = run_study(root, "data.exclude=[ALS,myopathy]")
    rows = []
    for criterion in CRITERIA:
        rows += [
            [criterion, "the paper", *format_orders(everyone, f"{criterion}, paper", "g")],
            [criterion, "controls", *format_orders(controls, criterion, ".1f")],
            [criterion, "everyone", *format_orders(everyone, criterion, ".1f")],
        ]
    header = ["criterion", "people", *(f"{length_ms} ms" for length_ms in everyone["epoch (ms)"])]
    replace_block(RESULTS, BLOCK, markdown_table(header, rows))


if __name__ == "__main__":
    main()
