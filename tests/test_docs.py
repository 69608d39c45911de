"""The docs' Python examples run, each page's in order, and so do the first guide's commands."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests import doc_tables

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [page for page in sorted(DOCS.rglob("*.md")) if "```python" in page.read_text("utf-8")]


def test_the_commands_of_the_first_guide_run(hawkes, tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / "guides/your-data.md").read_text(), re.DOTALL)
    printed = [hawkes(*shlex.split(line)[1:]).stdout for line in "".join(blocks).splitlines()]
    assert "these two baselines gave no forecast" in "".join(printed)  # Its log is too short.
    assert "p_pass.1000" in (tmp_path / "forecasts.csv").read_text()
    assert (tmp_path / "forecasts.parquet").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, request, hawkes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^hawkes (simulate .*)", page.read_text("utf-8"), re.MULTILINE):
        hawkes(*shlex.split(line))
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if "example_book.csv" in code:
            shutil.copy(request.getfixturevalue("data_dir") / "example_book.csv", tmp_path)
        exec(compile(code, page.name, "exec"), names)
    assert "hc" in names


def test_every_link_between_pages_leads_somewhere():
    for page in [DOCS.parent / "README.md", *DOCS.rglob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                known = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in known, (page.name, path, anchor)


def test_the_tables_of_fields_are_those_that_the_schema_declares():
    pages = [page.read_text("utf-8") for page in DOCS.rglob("*.md")]
    assert set(re.findall("<!-- table: (.+) -->", "".join(pages))) == doc_tables.tables().keys()
    for text in pages:
        assert doc_tables.renewed(text) == text, "run `python -m tests.doc_tables`"
