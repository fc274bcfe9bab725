"""Read generated files with the quirks of real labs, and print a Markdown table of the outcomes.

Each file that is misread or refused is listed on stderr with its family and seed.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed

from .outcomes import CORRECT_OUTCOMES, FAMILIES, Outcome, check_seed


def check_in_folder(family, seed, kept_folder):
    """Check one file in a temporary folder, or in a subfolder of `kept_folder` that stays."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = kept_folder / f"{family}-{seed}" if kept_folder else Path(scratch)
        folder.mkdir(parents=True, exist_ok=not kept_folder)
        return check_seed(family, seed, folder)


def format_table(counts):
    """Format a `Counter` of outcomes for each family as a Markdown table."""
    rows = [["outcome", *counts], ["---"] * (1 + len(counts))]
    rows.append(["files", *(f"{count.total():,}" for count in counts.values())])
    for outcome in Outcome:
        cells = [
            f"{count[outcome]:,} ({count[outcome] / count.total():.1%})" if count[outcome] else "0"
            for count in counts.values()
        ]
        rows.append([outcome.value, *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.data.readers.quirks", description=__doc__)
    parser.add_argument("count", type=int, help="the number of files of each family")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="the families")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the files in this folder")
    parser.add_argument("--list-advice", action="store_true", help="also list files with avoidable advice")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.count)
    unlisted = CORRECT_OUTCOMES - {Outcome.AVOIDABLE_ADVICE} if options.list_advice else CORRECT_OUTCOMES
    counts = {family: Counter() for family in options.only}
    for family in options.only:
        jobs = (delayed(check_in_folder)(family, seed, options.keep) for seed in seeds)
        for seed, result in zip(seeds, Parallel(options.jobs, return_as="generator")(jobs), strict=True):
            counts[family][result.outcome] += 1
            if result.outcome not in unlisted:
                print(
                    f"{result.outcome.name} {family} {seed} {result.quirks} {result.details}", file=sys.stderr
                )
    print(format_table(counts))


if __name__ == "__main__":
    main()
