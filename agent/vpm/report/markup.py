"""Builds HTML and SVG as a tree, so that a string can only ever become text."""

from collections.abc import Iterable
from typing import TypeAlias
from xml.etree.ElementTree import Element, tostring

from vpm.text import printable

DOCTYPE = "<!doctype html>"
Child: TypeAlias = "Element | str | Iterable[Child] | None"


def tag(name: str, /, *children: Child, **attributes: str | float) -> Element:
    """`name` may carry classes, as in "td.number". In attribute names, "_" stands for "-"."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        words = printable(value) if isinstance(value, str) else f"{round(value, 1):g}"
        element.set(key.replace("_", "-"), words)
    _append(element, children)
    return element


def _append(parent: Element, child: Child) -> None:
    if isinstance(child, Element):
        parent.append(child)
    elif isinstance(child, str):
        if len(parent):
            parent[-1].tail = (parent[-1].tail or "") + printable(child)
        else:
            parent.text = (parent.text or "") + printable(child)
    elif child is not None:
        for each in child:
            _append(parent, each)


def svg(width: int, height: int, description: str, *children: Child) -> Element:
    drawn = tag(
        "svg", *children, viewBox=f"0 0 {width} {height}", role="img", aria_label=description
    )
    # A screen reader would not look for links inside an image.
    if drawn.find(".//a") is not None:
        drawn.set("role", "group")
    return drawn


def linked(address: str | None, *children: Child, **attributes: str) -> Child:
    return children if address is None else tag("a", *children, href=address, **attributes)


def document(title: str, head: Child, *body: Child) -> str:
    top = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        head,
    )
    page = tag("html", top, tag("body", body), lang="en")
    return f"{DOCTYPE}\n{tostring(page, encoding='unicode', method='html')}\n"
