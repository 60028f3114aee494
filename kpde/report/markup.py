"""HTML in which all text is escaped, unless it is already `Html`."""

from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 0.75rem 0 }
th, td { text-align: left; vertical-align: top; padding: 0.25rem 1.5rem 0.25rem 0; overflow-wrap: normal;
  border-bottom: 1px solid #e4e4e4 }
pre { margin: 0; white-space: pre-wrap }
section > pre { background: #f3f3f3; padding: 0.75rem }
figure { margin: 1rem 0 2rem }
img { max-width: 100% }
summary { cursor: pointer }
figcaption, summary, .aside { color: #555; font-size: 0.9rem }
math { math-style: normal }
.equation { margin: 0.3em 0 0.3em 2em; text-indent: -2em }
.equation math { text-indent: 0 }
.law { font-size: 1.3rem; margin: 1rem 0 }
.grade { padding: 0.6rem 0.9rem; border-left: 5px solid }
.good { border-color: #009e73; background: #e9f7f2 }
.doubtful { border-color: #e69f00; background: #fdf5e3 }
.poor { border-color: #d55e00; background: #fceee4 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Text that is markup."""


def tag(name: str, /, *content: str, kind: str = "", **attributes: str) -> Html:
    """`kind` is the element's class."""
    if kind:
        attributes["class"] = kind
    opening = name + "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{opening}>")
    inside = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f"<{opening}>{inside}</{name}>")


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))


def folded(summary: str, *content: str) -> Html:
    """Content that opens at a click."""
    return tag("details", tag("summary", summary), *content)


def document(title: str, body: Iterable[Html]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", Html("\n".join(body))), lang="en") + "\n"
