"""Rebuild the table of how generated files are read: python -m scripts.tables.reading"""

import subprocess
import sys

from scripts.manual.markdown import RESULTS, ROOT, replace_block

FILES_PER_FAMILY = 10_000
N_PROCESSES = 2


def main() -> None:
    # The generator belongs to the tests. It lists each failure on stderr, and prints the table.
    command = [sys.executable, "-m", "tests.data.readers.quirks", str(FILES_PER_FAMILY)]
    command += ["--jobs", str(N_PROCESSES)]
    table = subprocess.run(command, check=True, cwd=ROOT, stdout=subprocess.PIPE, text=True).stdout
    replace_block(RESULTS, "reading", table.strip())


if __name__ == "__main__":
    main()
