"""Makes the links that work on a git host work in the built site too.

The README becomes the home page, and every other file outside docs/ that a page links to becomes a
page under source/. A link to a file that does not exist is left for the strict build to refuse.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!\w+:)([^)#\s]+)")
_ICON = "clients/phone/static/icon.svg"
_SOURCE = "---\nsearch: {exclude: true}\nhide: [toc]\n---\n"


def _in_site(path: str) -> str:
    """Return where a file of the repository lies in the site."""
    if path.startswith("docs/") and not path.endswith(".slurm"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"source/{path.removesuffix('.md')}.md"


def _target(link: str, origin: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))


def _relinked(markdown: str, origin: str) -> str:
    here = posixpath.dirname(_in_site(origin)) or "."
    return _LINK.sub(lambda m: posixpath.relpath(_in_site(_target(m[1], origin)), here), markdown)


def _as_markdown(path: str) -> str:
    text = (ROOT / path).read_text("utf-8")
    if path.endswith(".md"):
        return text
    if path.endswith(".ipynb"):
        forms = {"markdown": "{}", "code": "```python\n{}\n```"}
        cells = json.loads(text)["cells"]
        return "\n\n".join(forms[c["cell_type"]].format("".join(c["source"])) for c in cells)
    language = {".slurm": "sh", ".cff": "yaml"}.get(Path(path).suffix, Path(path).suffix[1:])
    prose = ""
    if language == "py" and (docstring := re.match(r'"""(.*?)"""\s*', text, re.DOTALL)):
        prose, text = docstring[1], text[docstring.end() :]  # which is what the link was for
    return f"{_SOURCE}# `{path}`\n\n{prose}\n\n" + (f"````{language}\n{text}````" if text else "")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    written = {f"docs/{f.src_uri}": f.content_string for f in files.documentation_pages()}
    waiting, seen = [*written, "README.md"], set()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        text = written.get(path) or _as_markdown(path)
        if path.endswith((".md", ".ipynb")):
            targets = {_target(link, path) for link in _LINK.findall(text)}
            waiting += [t for t in targets if (ROOT / t).is_file() and _in_site(t).endswith(".md")]
            text = _relinked(text, path)
        if path not in written:
            files.append(File.generated(config, _in_site(path), content=text))
    files.append(File.generated(config, f"source/{_ICON}", abs_src_path=str(ROOT / _ICON)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return markdown if page.file.generated_by else _relinked(markdown, f"docs/{page.file.src_uri}")
