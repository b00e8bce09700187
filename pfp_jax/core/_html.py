"""A result's summary as a notebook shows it, in a style that suits light and dark themes."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_ROW = re.compile(r"(.+?)(?:: | = )(.*)")
"""A line of a summary, such as "error_estimate: 0.002" or "rate = 1.02 ± 0.03"."""
_WARNING = "\n  warning: "
_LONGEST_SETTING = 120
"""In characters. A longer one, such as the edges of all the time elements, is cut short."""
_CELL = "text-align:left;padding:0.15em 1.2em 0.15em 0"
_ALERT = "border-left:4px solid #e69f00;padding:0.2em 0.6em;margin:0.4em 0;max-width:50em"


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Of the text of each entry, escaped."""
    lines = (
        "".join(f'<td style="{_CELL}">{html.escape(str(entry))}</td>' for entry in row)
        for row in rows
    )
    return f'<table style="margin:0.3em 0">{"".join(f"<tr>{line}</tr>" for line in lines)}</table>'


def _brief(setting: Any) -> str:
    text = format(setting, ".6g") if isinstance(setting, float) else " ".join(str(setting).split())
    return text if len(text) <= _LONGEST_SETTING else text[:_LONGEST_SETTING] + " …"


def summary_as_html(summary: str, settings: Mapping[str, Any]) -> str:
    """The title, a row for each line, the warnings, and the settings folded away."""
    body, *warnings = summary.split(_WARNING)
    title, *lines = map(str.strip, body.splitlines())
    rows = [found.groups() if (found := _ROW.match(line)) else (line,) for line in lines]
    if "names" in settings:
        rows.insert(0, ("coordinates", ", ".join(settings["names"])))
    parts = [f"<b>{html.escape(title)}</b>", table(rows)]
    parts += [f'<p style="{_ALERT}"><b>Warning.</b> {html.escape(text)}</p>' for text in warnings]
    if settings:
        folded = table((name, _brief(setting)) for name, setting in settings.items())
        parts.append(f"<details><summary>settings</summary>{folded}</details>")
    return f"<div>{''.join(parts)}</div>"
