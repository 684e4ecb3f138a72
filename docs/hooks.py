"""MkDocs hooks, which make a site of pages that are written to be read in the repository.

The README becomes the home page, the files that pages link to are copied in, and the index in
api.md gains the docstrings of the names that it lists, and those of the estimators.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from peersim.estimators import ESTIMATORS
from peersim.estimators.declarations import options_of

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
README = ROOT / "README.md"
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
API_ENTRY = re.compile(r"\[`(\w+)`\]\(\.\./(peersim/[\w/]+)\.py\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {
        (page.parent / link).resolve()
        for page in [README, *DOCS.glob("*.md")]
        for link in LINK.findall(API_ENTRY.sub("", page.read_text(encoding="utf-8")))
    }
    for folder in sorted(filter(Path.is_dir, linked)):
        members = sorted(filter(Path.is_file, folder.iterdir()))
        listing = "".join(f"- [{file.name}]({Path(_address(file)).name})\n" for file in members)
        title = f"# {folder.relative_to(ROOT).as_posix()}\n\n"
        files.append(File.generated(config, _address(folder), content=title + listing))
        linked.update(members)
    for path in sorted(linked | {README}):
        if path.is_file() and not path.is_relative_to(DOCS):
            files.append(File.generated(config, _address(path), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if "/" in page.file.src_uri:  # a result or a folder's listing
        return markdown
    source = Path(str(page.file.abs_src_path)).resolve()
    if source.name == "api.md":
        markdown = "".join(map(_with_docstrings, re.split(r"(?m)^(?=## )", markdown)))
    return LINK.sub(lambda link: _address((source.parent / link[0]).resolve()), markdown)


def _address(path: Path) -> str:
    """Where a file of the repository is in the site."""
    if path == README:
        return "index.md"
    address = path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).as_posix()
    if path.is_dir():
        return f"{address}/index.md"
    # Browsers display a .txt file, but would download a script or a config.
    return address if path.suffix in (".md", ".png", ".pdf", ".txt") else f"{address}.txt"


def _with_docstrings(section: str) -> str:
    if section.startswith("## Estimators"):
        return section + "".join(map(_estimator, ESTIMATORS))
    for entry in API_ENTRY.finditer(section):
        name = entry[1]
        target = f"{entry[2].removesuffix('/__init__').replace('/', '.')}.{name}"
        section = section.replace(entry[0], f"[`{name}`](#{target})")
        section += f"\n::: {target}\n\n"
    return section


def _estimator(name: str) -> str:
    """Users see its name and its options, but never its class."""
    kind = ESTIMATORS[name]
    rows = [
        f"| `{key}` | {option.values} | {option.meaning} |\n"
        for key, option in options_of(kind).items()
    ]
    return (
        f"\n::: {kind.__module__}.{kind.__name__}\n"
        f"    options: {{heading: '{name}', toc_label: '{name}', members: false}}\n\n"
        f"| Option | Values | Meaning |\n|---|---|---|\n{''.join(rows)}\n"
    )
