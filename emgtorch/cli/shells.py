"""Making a command line mean the same in bash, cmd and PowerShell."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

# Settings that hold a path or a pattern, which may have any character that Hydra's grammar gives a meaning.
_TEXT_SETTINGS = {
    *(
        f"data.{name}"
        for name in (
            "root",
            "background",
            "pattern",
            "manifest",
            "channels",
            "targets",
            "label_column",
            "variable",
        )
    ),
    "cache.folder",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
_PLAIN = re.compile(r"[\w./:*?@%+-]*", re.ASCII)
_STRUCTURED = re.compile(r"""\[.*\]|'.*'|".*"|\{[\w ]+:.*\}|(choice|glob|range|sort)\(.*\)""")
_HYDRAS_ESCAPE = re.compile(r"\\[ ,=()\[\]{}]")


def unquoted(words: Sequence[str]) -> list[str]:
    """The words without the single quotes around them, which cmd passes on."""
    return [word[1:-1] if re.fullmatch(r"'[^']*'", word) else word for word in words]


def expanded(paths: Sequence[Path]) -> list[Path]:
    """The paths with ~ and wildcards expanded, which cmd and PowerShell leave to the program."""
    found: list[Path] = []
    for path in (Path(os.path.expanduser(path)) for path in paths):
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        found += [Path(match) for match in matches] or [path]
    return found


def _quoted(text: str) -> str:
    """Within Hydra's quotes, only a backslash before a quote is special."""
    if _PLAIN.fullmatch(text):
        return text
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), os.path.expanduser(text))
    return f"'{escaped}'"


def with_text_quoted(word: str, is_sweep: bool) -> str:
    """An override whose path or pattern Hydra will take as it is written. In a sweep, commas part values."""
    key, equals, value = word.partition("=")
    is_written_for_hydra = _STRUCTURED.fullmatch(value) or (os.sep == "/" and _HYDRAS_ESCAPE.search(value))
    if key.lstrip("+") not in _TEXT_SETTINGS or is_written_for_hydra:
        return word
    is_several = is_sweep and "${" not in value and not os.path.exists(value)
    return key + equals + ",".join(map(_quoted, value.split(",") if is_several else [value]))


def training_command(settings: Mapping[str, object]) -> str:
    """The command that trains with these settings, quoted so that every shell takes it."""
    words = [f"{name}={value}" for name, value in settings.items()]
    return " ".join(["emgtorch train", *(w if re.fullmatch(r"[\w.=/:-]+", w) else f'"{w}"' for w in words)])
