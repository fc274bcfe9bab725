"""Generator of files with the quirks of real labs' exports, and a check of how each is read.

Each file holds a known recording, and is reproducible from its family and seed. The layouts follow real files
and vendors' descriptions, and share no code with the readers. A kind of file stays here even if it is
misread. `python -m tests.data.readers.quirks --help` says how to count the outcomes over many files.
"""

from .outcomes import CORRECT_OUTCOMES, FAMILIES, Outcome, Result, check_seed

__all__ = ["CORRECT_OUTCOMES", "FAMILIES", "Outcome", "Result", "check_seed"]
