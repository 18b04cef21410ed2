"""A hook for MkDocs: adds the pages of the root, and a page of the reference for each public name.

It reads the docstrings of the imported package, since those in the source lack the shared parameters.
"""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

import riskset as rs
import riskset.sklearn
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PUBLIC = (
    {name: getattr(rs, name) for name in rs.__all__ if name != "datasets"}
    | {f"datasets.{name}": getattr(rs.datasets, name) for name in rs.datasets.__all__}
    | {f"sklearn.{name}": getattr(riskset.sklearn, name) for name in riskset.sklearn.__all__}
)
ROOT_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
HEADING = re.compile(r"^(Parameters|Returns|References|Examples)\n-+\n", re.MULTILINE)


def kind_of(public: Any) -> str:
    if inspect.isfunction(public):
        return "Functions"
    if issubclass(public, Exception):
        return "Errors and warnings"
    return "Models" if inspect.isfunction(getattr(public, "fit", None)) else "Results"


def path_of(name: str) -> str:
    """`report` and `Report` must differ on a disk that ignores case."""
    return f"reference/{kind_of(PUBLIC[name]).split()[0].lower()}/{name}.md"


def on_config(config: Any) -> None:
    kinds: dict[str, list[Any]] = {
        "Models": [],
        "Functions": [],
        "Results": [],
        "Errors and warnings": [],
    }
    for name in sorted(PUBLIC, key=str.lower):
        kinds[kind_of(PUBLIC[name])].append({name: path_of(name)})
    config.nav.insert(3, {"Reference": [{kind: pages} for kind, pages in kinds.items()]})


def on_files(files: Any, config: Any) -> None:
    pages = {path_of(name): reference(name) for name in PUBLIC}
    for source, page in ROOT_PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        pages[page] = re.sub(r"(?<=]\()[A-Z]+\.md", lambda found: ROOT_PAGES[found[0]], text)
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../CONTRIBUTING.md", "](contributing.md")


def called(name: str, function: Any) -> str:
    """Its signature without annotations."""
    parameters = [
        own.replace(annotation=own.empty)
        for own in inspect.signature(function).parameters.values()
        if own.name != "self"
    ]
    text = textwrap.fill(f"{name}{inspect.Signature(parameters)}", 80, subsequent_indent="    ")
    return f"```python\n{text}\n```"


def described(public: Any) -> str:
    """A docstring's sections as Markdown."""

    def entry(found: re.Match[str]) -> str:
        name, _, kind = found[1].partition(" : ")
        if name in PUBLIC and not kind:
            return f"[`{name}`](../../{path_of(name)})\n:   "
        return f"`{name}`{f' *{kind}*' * bool(kind)}\n:   "

    prose, *sections = HEADING.split(inspect.getdoc(public) or "")
    parts = [prose]
    for heading, text in zip(sections[::2], sections[1::2], strict=True):
        if heading == "Examples":
            text = f"```pycon\n{text.replace('<BLANKLINE>', '').strip()}\n```"
        elif heading != "References":
            text = re.sub(r"(?m)^(\S.*)\n    ", lambda found: f"\n{entry(found)}", text)
        parts += [f"**{heading}**", text]
    return "\n\n".join(parts)


def reference(name: str) -> str:
    public = PUBLIC[name]
    parts = [f"# {name}"]
    if kind_of(public) in ("Functions", "Models"):
        parts.append(called(f"riskset.{name}", public))
    parts.append(described(public))
    members = inspect.getmembers(public) if inspect.isclass(public) else []
    members = [(key, own) for key, own in members if key[0] != "_"]
    if values := [
        f"`{key}`\n:   {' '.join(inspect.getdoc(own).split())}"
        for key, own in members
        if isinstance(own, property | cached_property)
        and "riskset" in getattr(own, "fget", own).__module__
    ]:
        parts += ["## Attributes", *values]
    for key, own in members:
        if inspect.isfunction(own) and own.__module__.startswith("riskset"):
            parts += [f"## {key}", called(key, own), described(own)]
    return "\n\n".join(parts)
