"""Hooks for MkDocs. The README and the other files that pages link to become pages too, and equations become MathML."""

import html
import json
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
EQUATION = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)
LANGUAGES = {".py": "python", ".toml": "toml", ".yaml": "yaml", ".cff": "yaml"}


def address(path: Path) -> str:
    """Of a file of the repository, within the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return "index.md" if path == ROOT / "README.md" else path.relative_to(ROOT).as_posix().removesuffix(".md") + ".md"


def as_markdown(path: Path) -> str:
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        parts = [f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells]
        return "\n\n".join([parts[0], f"To run it, open `{path.relative_to(ROOT).as_posix()}` in Jupyter.", *parts[1:]])
    return text if path.suffix == ".md" else f"# {path.name}\n\n````{LANGUAGES.get(path.suffix, '')}\n{text}````"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    paths = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]

    def relinked(page: Path) -> str:
        def moved(link: re.Match[str]) -> str:
            if not (target := (page.parent / link[0]).resolve()).is_file():
                return link[0]  # MkDocs reports it
            if not target.is_relative_to(DOCS) and target not in paths:
                paths.append(target)
            return Path(os.path.relpath(address(target), Path(address(page)).parent)).as_posix()

        return LINK.sub(moved, as_markdown(page))

    for path in paths:  # it grows as links are found
        if file := files.get_file_from_path(address(path)):
            file.content_string = relinked(path)
        else:
            files.append(
                File.generated(config, address(path), content=relinked(path), inclusion=InclusionLevel.NOT_IN_NAV)
            )
    return files


def on_page_content(text: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script for it."""
    return EQUATION.sub(lambda x: convert(html.unescape(x[2]), display="block" if x[1] == "[" else "inline"), text)
