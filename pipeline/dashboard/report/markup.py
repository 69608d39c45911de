"""Building a document in which text can only ever become text or an attribute's value."""

from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

Content = Element | str | bool | Iterable["Content"] | None


def h(tag: str, *children: Content, **attributes: object) -> Element:
    """Make an element. `tag` may carry classes, as in "td.number"."""
    name, *classes = tag.split(".")
    node = Element(name, {key.replace("_", "-"): str(value) for key, value in attributes.items()})
    if any(classes):
        node.set("class", " ".join(filter(None, classes)))
    for child in _flat(children):
        if isinstance(child, Element):
            node.append(child)
        elif len(node):
            node[-1].tail = (node[-1].tail or "") + child
        else:
            node.text = (node.text or "") + child
    return node


def _flat(content: Content) -> Iterator[Element | str]:
    if isinstance(content, Element | str):
        yield content
    elif isinstance(content, Iterable):
        for part in content:
            yield from _flat(part)


def table(columns: Iterable[tuple[str, str]], rows: Iterable[Iterable[Content]]) -> Element:
    """Make a table, in which each column is its heading and its classes."""
    columns = list(columns)
    head = (h(f"th.{classes}", title, scope="col") for title, classes in columns)
    body = (
        h(
            "tr",
            (h(f"td.{classes}", cell) for (_, classes), cell in zip(columns, row, strict=False)),
        )
        for row in rows
    )
    return h("table", h("thead", h("tr", head)), h("tbody", body))


def stacked(main: Content, under: Content) -> Content:
    return [h("span.main", main), h("small", under)]
