"""Rewrites the docs' tables of fields from their declarations: `python -m tests.doc_tables`.

A table stands between the lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

from pipeline.connectors.files.table import names
from pipeline.schema.event_fields import EVENT_FIELDS, WORDS, Kind
from pipeline.schema.groups import Group
from pipeline.schema.posts import ROOT_FIELDS
from pipeline.schema.records import FLAGS, Alert, Prediction, declared
from pipeline.schema.stories import Story

DOCS = Path(__file__).parents[1] / "docs"
_MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _meanings(record):
    return {name: one.extra_json_schema["description"] for name, one in declared(record).items()}


def _event_fields(words):
    """Each field's name, meaning, limit if it is one of the words, and other names."""
    for name, field in EVENT_FIELDS.items():
        if (name in WORDS) == words and name not in ROOT_FIELDS:
            limit = f"Cut at {field.most:,} characters"
            if field.kind is Kind.LINK:
                limit = f"Left out unless it is http or https, and at most {field.most} long"
            elif field.kind >= Kind.LINKS:
                limit = f"A list. The items that fit in {field.most:,} bytes are kept"
            known = (names.CORE | names.WORDS).get(name, ())
            others = [f"`{other}`" for other in known if other != name and "." not in other]
            yield name, field.meaning, *[limit] * words, ", ".join(others)


def tables():
    """Each table's headings and rows, by its name. The first column holds code."""
    predictions = _meanings(Prediction)
    alerts = [pair for pair in _meanings(Alert).items() if pair not in predictions.items()]
    return {
        "events": (("Field", "Meaning", "Other column names"), _event_fields(False)),
        "words": (("Field", "Meaning", "Limit", "Other names in a file"), _event_fields(True)),
        "predictions": (("Field", "Meaning"), predictions.items()),
        "flags": (("Flag", "Meaning"), FLAGS.items()),
        "alerts": (("Field", "Meaning"), alerts),
        "groups": (("Field", "Meaning"), _meanings(Group).items()),
        "stories": (("Field", "Meaning"), _meanings(Story).items()),
    }


def renewed(text):
    def table(found):
        headings, rows = tables()[found[2]]
        lines = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
        lines += (f"| {' | '.join([f'`{name}`', *rest])} |" for name, *rest in rows)
        return found[1] + "\n".join(lines) + "\n" + found[3]

    return _MARKED.sub(table, text)


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(renewed(page.read_text("utf-8")), "utf-8")
