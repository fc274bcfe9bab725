"""How Sphinx builds the site. The pages are plain Markdown, so what only Sphinx can read is added here."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

import emgtorch

_DOCS = Path(__file__).parent
sys.path.insert(0, str(_DOCS.parent / "scripts"))
import reference_pages  # noqa: E402

project, release = "emgtorch", emgtorch.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["contents.md"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image", "dollarmath"]
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 600, True
nb_output_stderr = "remove"
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
python_use_unqualified_type_names = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
add_module_names = False
html_theme = "furo"
html_title = f"emgtorch {release}"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["site.css"]

_GENERATED = _DOCS / "generated"
_NOTEBOOK = r"\.\./notebooks/(\w+)\.ipynb"
# Other modules use these members, and users need not.
_INTERNAL = {
    "Recording": "former_names unscreened at_rate_of rows_of samples_of factors_to matching without holders",
    "Dataset": "whole window_mask selected_from side trimmed title",
    "Trial": "origin row is_continuous validates digest reaching_back middle excerpt",
    "": "pipeline task task_type config summary report state forward",
}


def _toctree(pages: list[str], caption: str = "") -> str:
    options = f":caption: {caption}\n" if caption else ""
    return f"\n```{{toctree}}\n:hidden:\n{options}\n" + "\n".join(pages) + "\n```\n"


def _sidebar() -> str:
    """It has the sections of contents.md, and the reference that is made from the code."""
    trees, contents = [], (_DOCS / "contents.md").read_text(encoding="utf-8")
    for caption, links in re.findall(r"(?m)^## (.*)\n\n((?:- .*\n)+)", contents):
        pages = re.findall(r"\((.*)\.md\)", links)
        if caption == "Reference":
            pages[2:2] = [
                f"generated/{name}" for name in ("each-feature", "each-head", "commands", "settings")
            ]
        trees.append(_toctree(pages, caption))
    return "".join(trees)


def _generate(app: Any) -> None:
    _GENERATED.mkdir(exist_ok=True)
    for name, text in reference_pages.pages().items():
        (_GENERATED / f"{name}.md").write_text(text, encoding="utf-8")
    for notebook in (_DOCS.parent / "notebooks").glob("*.ipynb"):
        shutil.copy(notebook, _GENERATED)


def _complete(app: Any, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] = re.sub(r"(?m)^.*\(contents\.md\).*\n", "", source[0]) + _sidebar()
    elif name == "api":
        source[0] += reference_pages.api_contents()
    elif name == "gallery":
        source[0] += _toctree([f"generated/{own}" for own in re.findall(_NOTEBOOK, source[0])])
    source[0] = re.sub(_NOTEBOOK, r"generated/\1.ipynb", source[0])


def _is_internal(app: Any, kind: str, name: str, item: Any, skip: bool, options: Any) -> bool:
    return skip or name in f"{_INTERNAL.get(app.env.docname.rpartition('/')[2], '')} {_INTERNAL['']}".split()


def _as_plain_text(app: Any, kind: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, bars and stars are mathematics and not markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[k] = re.sub(r"(`[^`]*`)(\w)?|([|*])", _escaped, line)


def _escaped(found: re.Match[str]) -> str:
    code, suffix, sign = found.groups()
    return f"\\{sign}" if sign else f"{code}\\ {suffix}" if suffix else code


def setup(app: Any) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _complete)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-docstring", _as_plain_text, priority=400)
