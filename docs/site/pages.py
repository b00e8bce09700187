"""MkDocs hooks: the pages that are drawn from the code, and equations that need no script."""

import ast
import html
import inspect
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import pfp_jax as pfp

ROOT = Path(__file__).parents[2]
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _home() -> str:
    readme = (ROOT / "README.md").read_text("utf-8")
    return readme.replace("](docs/", "](").replace("](examples)", "](gallery.md)")


def _gallery() -> str:
    parts = ["# Gallery", "Each script is in `examples/`, and writes its figure to `results/`."]
    for script in sorted(ROOT.glob("examples/*.py")):
        source = script.read_text("utf-8")
        module = ast.parse(source)
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        title = script.stem.replace("_", " ").capitalize()
        figure = f"![{title}](figures/{script.stem}.png)"
        parts += [f"## {title}", ast.get_docstring(module) or "", figure, f"```python\n{code}\n```"]
    return "\n\n".join(parts)


def _reference() -> str:
    names = []
    for name in pfp.__all__:
        found = getattr(pfp, name)
        names += [f"{name}.{own}" for own in found.__all__] if inspect.ismodule(found) else [name]
    return "\n\n".join(["# Every function and class", *(f"::: pfp_jax.{name}" for name in names)])


def on_files(files: Files, config: Any) -> Files:
    for name, text in (("index", _home()), ("gallery", _gallery()), ("reference", _reference())):
        files.append(File.generated(config, f"{name}.md", content=text))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    contributing = (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CONTRIBUTING.md", content=contributing))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site, all that the manual links to lies beside it."""
    markdown = markdown.replace("](../examples)", "](gallery.md)")
    return markdown.replace("](../README.md", "](index.md").replace("](../", "](")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers set MathML by themselves."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _EQUATION.sub(as_mathml, content)
