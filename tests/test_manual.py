"""The manual agrees with the source, and its links lead somewhere."""

import re
from pathlib import Path

from fieldmesh.model import limits

ROOT = Path(__file__).parent.parent
LAYERS = ["model", "protocols", "transport", "agents", "views", "files", "runner"]
SOURCE = [path for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]


def test_the_docs_give_every_limit():
    rows = re.findall(
        r"^\| `(\w+)` \| ([\d,.e]+) \|", (ROOT / "docs/limits.md").read_text("utf-8"), re.MULTILINE
    )
    stated = {name: float(number.replace(",", "")) for name, number in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}


def test_links_between_the_docs_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^):#]+)[^):]*\)", page.read_text("utf-8"))
    ]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_links_to_headings_lead_to_one():
    def anchors(page):
        headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [
        (page, file, anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\(([^):#]*)#([^)]+)\)", page.read_text("utf-8"))
    ]
    assert links
    assert not [
        (page.name, file, to) for page, file, to in links if to not in anchors(page.parent / (file or page))
    ]


def test_the_files_that_docs_and_source_name_exist():
    path = (
        rf"(?<![\w/.(-])(?:{'|'.join(LAYERS)}|tests|benchmarks|docs)/[\w/-]*(?:\.(?:py|md|js|toml)\b|/(?=`))"
    )
    named = [(file, name) for file in [*PAGES, *SOURCE] for name in re.findall(path, file.read_text("utf-8"))]
    assert named and not [(file.name, name) for file, name in named if not (ROOT / name).exists()]
