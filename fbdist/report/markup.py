"""HTML in which text stays text: every string is escaped unless it is already `Html`."""

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

#: Forbids scripts and every request, so that a page is self-contained and safe to pass on.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that is safe as it is."""


def join(parts: Iterable[Any]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    """An element. Write `class_` for the attribute `class`."""
    given = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    closing = "" if name in ("img", "meta", "link") else f"{join(children)}</{name}>"
    return Html(
        f"<{name}{given}>{closing}\n" if name in ("tr", "p", "section") else f"<{name}{given}>{closing}"
    )


def picture(png: bytes, caption: str, path: str) -> Html:
    image = tag("img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=caption)
    return tag("figure", image, tag("figcaption", caption, " ", tag("code", path)))


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> Html:
    head = tag("tr", *(tag("th", cell) for cell in header))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body), class_="scroll")


def bars(values: Mapping[str, float], labels: Iterable[str]) -> Html:
    longest = max(values.values(), default=0) or 1
    rows = (
        tag(
            "tr", tag("th", name), tag("td", label), tag("td", tag("i", style=f"width:{value / longest:.1%}"))
        )
        for (name, value), label in zip(values.items(), labels, strict=True)
    )
    return tag("table", *rows, class_="bars")


def document(title: str, *body: Html, stamp: str = "") -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(resources.files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    page = "<!doctype html>\n" + tag("html", head, tag("body", *body), lang="en", **{"data-stamp": stamp})
    return page.encode("utf-8", "replace")
