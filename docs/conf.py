"""The Sphinx configuration. The pages are plain Markdown, so Sphinx-only markup is added here."""

import dataclasses
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging
from sphinx.util.inspect import signature, stringify_signature

import emgtorch

_DOCS = Path(__file__).parent
sys.path.insert(0, str(_DOCS.parent))
from scripts.manual import reference_pages  # noqa: E402

project = "emgtorch"
release = emgtorch.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["contents.md"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image", "dollarmath"]
nb_execution_mode = "cache"
nb_execution_timeout = 1200
nb_execution_raise_on_error = True
nb_output_stderr = "remove"
smartquotes = False  # Docstrings have strings and shapes such as (..., time) in their prose.
default_role = "literal"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
add_module_names = False
html_theme = "furo"
html_title = f"emgtorch {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]

_GENERATED = _DOCS / "generated"
_NOTEBOOK = r"\.\./notebooks/(\w+)\.ipynb"


def _toctree(pages: list[str], caption: str = "") -> str:
    options = f":caption: {caption}\n" if caption else ""
    return f"\n```{{toctree}}\n:hidden:\n{options}\n" + "\n".join(pages) + "\n```\n"


def _sidebar() -> str:
    """Build the sidebar from the sections of contents.md and the generated reference pages."""
    trees = []
    contents = (_DOCS / "contents.md").read_text(encoding="utf-8")
    for caption, links in re.findall(r"(?m)^## (.*)\n\n((?:- .*\n)+)", contents):
        pages = re.findall(r"\((.*)\.md\)", links)
        if caption == "Reference":
            pages[2:2] = [
                f"generated/{name}" for name in ("each-feature", "each-head", "commands", "settings")
            ]
        trees.append(_toctree(pages, caption))
    return "".join(trees)


def _generate(app: Any) -> None:
    """Write the generated pages, and copy the notebooks beside them."""
    _GENERATED.mkdir(exist_ok=True)
    for name, text in reference_pages.pages().items():
        (_GENERATED / f"{name}.md").write_text(text, encoding="utf-8")
    for notebook in (_DOCS.parent / "notebooks").glob("*.ipynb"):
        shutil.copy(notebook, _GENERATED)


def _extend_page(app: Any, name: str, source: list[str]) -> None:
    """Append each page's table of contents, and point notebook links at their copies."""
    if name == "index":
        source[0] = re.sub(r"(?m)^.*\(contents\.md\).*\n", "", source[0]) + _sidebar()
    elif name == "api":
        source[0] += reference_pages.api_contents()
    elif name == "gallery":
        source[0] += _toctree([f"generated/{notebook}" for notebook in re.findall(_NOTEBOOK, source[0])])
    source[0] = re.sub(_NOTEBOOK, r"generated/\1.ipynb", source[0])


def _internals(app: Any) -> set[str]:
    """Return the hidden members of the class whose page is being built."""
    cls = reference_pages.public_classes().get(app.env.docname.rpartition("/")[2])
    return reference_pages.internal_members(cls) if cls else set()


def _is_internal(app: Any, kind: str, name: str, item: Any, skip: bool, options: Any) -> bool:
    return skip or name in _internals(app)


def _public_signature(app: Any, kind: str, name: str, item: Any, *defaults: Any) -> tuple[str, None] | None:
    """Hide a dataclass's internal fields, and the constructors of classes that are only returned."""
    if kind == "class" and name in reference_pages.HANDED_OUT:
        return "", None
    if not (isinstance(item, type) and dataclasses.is_dataclass(item)):
        return None
    full = signature(item)
    public = [parameter for parameter in full.parameters.values() if parameter.name not in _internals(app)]
    text = stringify_signature(full.replace(parameters=public), show_return_annotation=False)
    return text.replace("<factory>", "..."), None


def _typeset(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers typeset without a script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    lines = _equation_lines(node.astext()) if is_block else [node.astext()]
    mathml = "".join(convert(line, display="block" if is_block else "inline") for line in lines)
    mathml = re.sub(r"<mo[^>]*>(&#x02016;)", r'<mo stretchy="false">\1', mathml)  # Norm bars keep one size.
    if "\\" in mathml:
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _equation_lines(latex: str) -> list[str]:
    """Split displayed LaTeX into equations, at blank lines and at line breaks outside an environment."""
    lines = []
    for block in re.split(r"\n\s*\n", latex):
        lines += [block] if r"\begin" in block else block.replace("&", "").split(r"\\")
    return [line for line in lines if line.strip()]


def _as_plain_text(app: Any, kind: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Escape bars and stars in a docstring's prose, and stop Napoleon from reading types before colons."""
    math_indent = None  # The indentation of the enclosing math directive, if there is one.
    for k, line in enumerate(lines):
        indent = len(line) - len(line.lstrip())
        if math_indent is not None and (indent > math_indent or not line.strip()):
            continue
        math_indent = indent if line.lstrip().startswith(".. math::") else None
        if not line.lstrip().startswith((">>>", "...", ".. math::", "*")):
            lines[k] = re.sub(r"(`[^`]*`)(\w)?|([|*])", _escaped, line)
        may_name_a_type = lines[k - 1] in ("Returns:", "Yields:") if k else kind in ("property", "attribute")
        if may_name_a_type and ": " in line:
            lines[k] = re.sub(r"^ *", r"\g<0>: ", lines[k])  # Napoleon then finds an empty type.


def _escaped(match: re.Match[str]) -> str:
    code, suffix, sign = match.groups()
    return f"\\{sign}" if sign else f"{code}\\ {suffix}" if suffix else code


def setup(app: Any) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _extend_page)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-signature", _public_signature)
    app.connect("autodoc-process-docstring", _as_plain_text, priority=400)
