"""The manual's code runs, its links lead somewhere, and its API page is current."""

import re
from pathlib import Path

import pytest

from docs import make_api

ROOT = Path(__file__).parents[1]
PAGES = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
LINK = re.compile(r"\]\((?!http)([^)#]*[A-Za-z])[)#]")
CODE = {p.name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for p, text in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(CODE[page]), page, "exec"), {"__name__": "__main__"})


def test_links_lead_to_files_and_the_readme_lists_every_page():
    linked = {
        page: {(page.parent / to).resolve() for to in LINK.findall(text)}
        for page, text in PAGES.items()
    }
    assert [to for targets in linked.values() for to in targets if not to.exists()] == []
    assert set(ROOT.glob("docs/*.md")) <= linked[ROOT / "README.md"]


def test_links_to_sections_lead_to_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", PAGES[page], re.MULTILINE)
        return {re.sub(r"[^a-z0-9_ -]", "", text.lower()).replace(" ", "-") for text in headings}

    links = [
        (page.parent / to if to else page, anchor)
        for page, text in PAGES.items()
        for to, anchor in re.findall(r"\]\(((?:[\w/]+\.md)?)#([^)]*)\)", text)
    ]
    assert links
    assert [(page.name, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_the_api_page_is_current():
    assert PAGES[make_api.PAGE] == make_api.page(), "Run python -m docs.make_api"
