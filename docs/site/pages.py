"""MkDocs hooks: the pages that are drawn from the code, and equations that need no script."""

import ast
import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_NAME = re.compile(r"`pfp\.([\w.]+)`")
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


def _topics() -> dict[str, tuple[str, list[str]]]:
    """For each section of api.md, its page of the reference, with the title and the names."""
    sections = (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]
    topics = {}
    for section in sections:
        title = section.partition("\n")[0]
        page = re.sub(r"\W+", "-", title.lower())
        topics[f"reference/{page}.md"] = title, _NAME.findall(section)
    return topics


def _reference(title: str, names: list[str]) -> str:
    entries = (f"::: pfp_jax.{name}\n    options: {{heading: pfp.{name}}}" for name in names)
    return "\n\n".join([f"# {title}", *entries])


def on_config(config: Any) -> None:
    (pages,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    pages.extend(_topics())


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _home(), "gallery.md": _gallery()}
    pages |= {path: _reference(*topic) for path, topic in _topics().items()}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    contributing = (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CONTRIBUTING.md", content=contributing))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """In the site, all that the manual links to lies beside it, and names lead to their entries."""
    if page.file.src_uri == "api.md":
        markdown = _NAME.sub(r"[\g<0>][pfp_jax.\1]", markdown)
    markdown = markdown.replace("](../examples)", "](gallery.md)")
    return markdown.replace("](../README.md", "](index.md").replace("](../", "](")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers set MathML by themselves."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _EQUATION.sub(as_mathml, content)
