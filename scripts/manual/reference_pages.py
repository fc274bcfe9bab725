"""The manual's pages that are generated from the code: the API, features, heads, commands and settings."""

import argparse
import inspect
import re
from collections.abc import Iterable, Iterator
from pkgutil import resolve_name

import yaml

import emgtorch
from emgtorch.cli.main import build_parser
from emgtorch.features.definition import FEATURES, Feature
from emgtorch.heads.registry import HEADS
from scripts.manual.markdown import ROOT

EQUATIONS = yaml.safe_load((ROOT / "docs" / "equations.yaml").read_text(encoding="utf-8"))
HANDED_OUT = (
    "emgtorch.data.trial.Trial",
    "emgtorch.data.window_set.WindowSet",
    "emgtorch.data.recording.Event",
    "emgtorch.evaluation.result.Result",
    "emgtorch.pipeline.stream.Stream",
    "emgtorch.tasks.classification.postprocessing.Decisions",
    "emgtorch.tasks.regression.postprocessing.Estimates",
    "emgtorch.tasks.gestures.postprocessing.Events",
    "emgtorch.heads.base.Adaptation",
)
# Members that only other modules use, in the classes that do not hide theirs through `DocumentedMembers`.
_INTERNAL = {
    "Training": "with_processes without_spawning process_count begin fresh_callbacks make_optimizer "
    "make_schedule describe max_epochs check_suits precision_on fresh_loss warn_of_idle_callbacks "
    "deciding_parts",
    "Augment": "training forward",
    "FeatureSet": "columns extra_repr specs training forward",
    "WindowSet": "places transformed truth y subjects",  # The class docstring describes the last two.
    "Adaptation": "naming",
    "Stream": "pipeline state",
}
_BASES = "Module, BaseException, tuple, int, Generic, LightningDataModule, DataHooks, HyperparametersMixin"


def public_classes() -> dict[str, type]:
    """Return the classes that have a page in the reference, by name."""
    items = map(resolve_name, [*(f"emgtorch.{name}" for name in emgtorch.__all__), *HANDED_OUT])
    return {item.__name__: item for item in items if isinstance(item, type)}


def internal_members(cls: type) -> set[str]:
    """Return the members of a public class that the reference leaves out."""
    return {*getattr(cls, "_internal_members", ()), *_INTERNAL.get(cls.__name__, "").split()}


def _escape_markdown(text: str) -> str:
    """Escape Markdown syntax outside code spans."""
    return re.sub(r"(`[^`]*`)|([*_<>\[\]$|])", lambda match: match[1] or f"\\{match[2]}", text)


def _toctree(caption: str, pages: list[str]) -> str:
    return f"\n## {caption}\n\n```{{toctree}}\n:maxdepth: 1\n\n" + "\n".join(pages) + "\n```\n"


def _autodoc_directive(path: str) -> str:
    """Return the autodoc directive for a class or a function."""
    item = resolve_name(path)
    if not isinstance(item, type):
        return f".. autofunction:: {path}\n"
    if issubclass(item, tuple) and "Attributes:" in (item.__doc__ or ""):
        return f".. autoclass:: {path}\n"  # Its docstring already describes the fields.
    return f".. autoclass:: {path}\n   :members:\n   :undoc-members:\n   :inherited-members: {_BASES}\n"


def _autodoc_directives(paths: Iterable[str]) -> str:
    """Return a Markdown block that documents these classes and functions."""
    return "```{eval-rst}\n" + "\n".join(map(_autodoc_directive, paths)) + "```\n"


def _is_class(path: str) -> bool:
    return isinstance(resolve_name(path), type)


def _api_pages() -> Iterator[tuple[str, str]]:
    exported = [f"emgtorch.{name}" for name in emgtorch.__all__ if name != "functional"]
    for path in *filter(_is_class, exported), *HANDED_OUT:
        name = path.rpartition(".")[2]
        yield name, f"# {name}\n\n{_autodoc_directives([path])}"
    yield (
        "functions",
        f"# Functions\n\n{_autodoc_directives(path for path in exported if not _is_class(path))}",
    )

    functions = [f"emgtorch.functional.{name}" for name in emgtorch.functional.__all__]
    return_types = (inspect.signature(resolve_name(path)).return_annotation for path in functions)
    named_tuples = (cls for cls in return_types if hasattr(cls, "_fields"))
    returned = sorted({f"{cls.__module__}.{cls.__name__}" for cls in named_tuples})
    yield (
        "functional",
        f"# emgtorch.functional\n\n{_autodoc_directives(functions)}\n"
        f"## Return types\n\n{_autodoc_directives(returned)}",
    )


def api_contents() -> str:
    """Return the tables of contents to append to the API's first page."""
    classes = [name for name in emgtorch.__all__ if isinstance(getattr(emgtorch, name), type)]
    sections = {
        "Classes": classes,
        "What calls return": [path.rpartition(".")[2] for path in HANDED_OUT],
        "Functions": ["functions", "functional"],
    }
    return "".join(
        _toctree(title, [f"generated/{name}" for name in names]) for title, names in sections.items()
    )


def _feature_entry(name: str, feature: Feature) -> str:
    """Format one feature's equation, definition, options and source."""
    options = ", ".join(f"`{option}={value}`" for option, value in feature.defaults.items())
    paragraphs = [
        f"## {name}",
        f"$$\n{EQUATIONS[name]}\n$$",
        _escape_markdown(f"{feature.definition}."),
        options and f"Options: {options}.",
        feature.source and f"Source: {feature.source}.",
    ]
    return "\n\n".join(filter(None, paragraphs))


def _features() -> str:
    symbols = (
        "A window has the $N$ samples $x_t$, or $z_t$ once standardised. $d$ and $dd$ are its first and "
        "second differences, $A$ its amplitude spectrum and $P$ its power spectrum. $s$ holds a band's "
        "squared wavelet coefficients, and $T$ is [a TDPSD](../features.md#reference). A bracket is 1 where "
        "it holds.\n\nA source with a year is the paper that the field credits. Those were not at hand, so "
        "the equation is that of the code here. The others are [the five papers](../studies.md)."
    )
    entries = (_feature_entry(name, feature) for name, feature in sorted(FEATURES.items()))
    return "\n\n".join(["# Each feature", symbols, *entries])


def _heads() -> str:
    """Build the page of heads from their docstrings. Each signature lists a head's options."""
    entries = [
        "# Each head",
        "A head is the classifier or regressor that follows the features. Choose one by its name, as in "
        '`head="svm"`, or with options, as in `head={"svm": {"c": 10}}`. Its input $x$ is a standardised '
        "feature vector.",
    ]
    for name, head in sorted(HEADS.items()):
        directive = f".. autoclass:: {head.__module__}.{head.__name__}\n   :no-index:"
        entries.append(f"## {name}\n\n```{{eval-rst}}\n{directive}\n```")
    return "\n\n".join(entries)


def _commands() -> str:
    parts = [
        "# Commands",
        "`emgtorch COMMAND --help` prints the same. `train` takes [the settings](settings.md).",
    ]
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))  # noqa: SLF001
    for name, parser in commands.choices.items():
        parts += [f"## emgtorch {name}", f"{parser.description[0].upper()}{parser.description[1:]}."]
        for action in parser._actions[1:]:  # noqa: SLF001  (argparse has no public list of them.)
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            value = " ".join(value) if isinstance(value, tuple) else value
            meaning = (action.help or "") % {"default": action.default}
            choices = (
                f" (one of {' '.join(f'`{choice}`' for choice in action.choices)})" if action.choices else ""
            )
            usage = " ".join([*action.option_strings[-1:], value]).strip()
            parts.append(f"- `{usage}`{': ' * bool(meaning)}{_escape_markdown(meaning)}{choices}")
    return "\n\n".join(parts)


def _settings() -> str:
    conf = ROOT / "conf"
    parts = [
        "# Settings of training",
        "Change any of these on the command line, as in `window.length_ms=250`. Choose one file of a group "
        "by its name, as in `model=tcn`.",
        f"```yaml\n{(conf / 'config.yaml').read_text(encoding='utf-8').partition(chr(10) + 'hydra:')[0]}```",
    ]
    for group in sorted(path for path in conf.iterdir() if path.is_dir()):
        parts.append(f"## {group.name}")
        for file in sorted(group.glob("*.yaml")):
            parts.append(f"`{group.name}={file.stem}`\n\n```yaml\n{file.read_text(encoding='utf-8')}```")
    return "\n\n".join(parts)


def pages() -> dict[str, str]:
    """Return the Markdown of each generated page, by its name."""
    written = {
        "each-feature": _features(),
        "each-head": _heads(),
        "commands": _commands(),
        "settings": _settings(),
    }
    return written | dict(_api_pages())
