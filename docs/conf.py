"""How Sphinx builds the site. The pages are plain Markdown, so what only Sphinx can read is added here."""

import re
from typing import Any

import emgtorch

project, release = "emgtorch", emgtorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
add_module_names = False
html_theme = "furo"
html_title = f"emgtorch {release}"
html_show_copyright = False

_RESULTS = (
    "emgtorch.results.result.Result",
    "emgtorch.pipeline.stream.Stream",
    "emgtorch.tasks.classification.postprocessing.Decisions",
    "emgtorch.tasks.regression.postprocessing.Estimates",
    "emgtorch.tasks.gestures.postprocessing.Events",
    "emgtorch.heads.base.Adaptation",
)


def _contents(index: str) -> str:
    """The sidebar has the sections and the links of the first page."""
    trees = []
    for caption, links in re.findall(r"(?m)^## (.*)\n\n((?:- .*\n)+)", index):
        pages = "\n".join(re.findall(r"\((.*)\.md\)", links))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "\n".join(trees)


def _entry(path: str, is_class: bool) -> str:
    options = "   :members:\n   :inherited-members: Module, Exception, Warning, tuple, int, Generic\n"
    directive = f"autoclass:: {path}\n{options}" if is_class else f"autofunction:: {path}\n"
    return f"```{{eval-rst}}\n.. {directive}```\n"


def _entries(module: Any) -> str:
    found = {name: getattr(module, name) for name in module.__all__ if name != "functional"}
    return "\n".join(
        _entry(f"{module.__name__}.{name}", isinstance(own, type)) for name, own in found.items()
    )


def _complete(app: Any, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] += "\n" + _contents(source[0])
    elif name == "api":
        results = "\n".join(_entry(path, is_class=True) for path in _RESULTS)
        sections = {"emgtorch": _entries(emgtorch), "What calls return": results}
        sections["emgtorch.functional"] = _entries(emgtorch.functional)
        source[0] += "".join(f"\n## {title}\n\n{entries}" for title, entries in sections.items())


def _as_plain_text(app: Any, kind: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, bars and stars are mathematics and not markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[k] = re.sub(r"(`[^`]*`)(\w)?|([|*])", _escaped, line)


def _escaped(found: re.Match[str]) -> str:
    code, suffix, sign = found.groups()
    return f"\\{sign}" if sign else f"{code}\\ {suffix}" if suffix else code


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _as_plain_text, priority=400)
