"""MkDocs hooks that add the pages which live outside docs/, and the API reference."""

import inspect
import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))

import jaxrates  # noqa: E402
from tests.public import RESULTS, members, signature  # noqa: E402

_FOLDERS = {
    "curves": "Curves",
    "models": "Models",
    "instruments": "Instruments",
    "pricing": "Prices and rates",
    "engines": "Engines",
    "risk": "Risk",
    "simulation": "Simulation",
    "calibration": "Calibration",
    "estimation": "Estimation",
    "dated": "Dated trades",
    "io": "Files",
    "book": "Books",
    "desk": "Markets and their risk",
    "plot": "Plots",
    "numerics": "Parameters and distributions",
    "core": "Batches and the cache",
}


# Each file at the root that the site shows, and its name there.
AT_THE_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}


def on_config(config):
    if (ROOT / "CHANGELOG.md").exists():
        (last_section,) = config.nav[-1].values()
        last_section.append("changelog.md")


def on_files(files, config):
    pages = {"examples.md": _examples(), "reference.md": _reference()}
    for source, name in AT_THE_ROOT.items():
        if (ROOT / source).exists():
            pages[name] = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository. Those that leave docs/ are led to the site's."""
    link, top = r"\]\((?:\.\./)*", "](" + "../" * page.file.src_uri.count("/")
    for source, name in AT_THE_ROOT.items():
        markdown = re.sub(link + re.escape(source), top + name, markdown)
    markdown = re.sub(link + r"examples/(\w+)\.py\)", top + r"examples.md#\1)", markdown)
    return re.sub(link + r"examples/?\)", top + "examples.md)", markdown)


def _examples():
    scripts = sorted(ROOT.glob("examples/*.py"))
    parts = (f"## {path.stem}\n\n```python\n{path.read_text('utf-8')}```\n" for path in scripts)
    return "\n".join(["# Examples\n", *parts])


def _reference():
    parts = ["# API reference\n\nWhat is listed here is public. Anything else may change."]
    exported = [getattr(jaxrates, name) for name in sorted(jaxrates.__all__, key=str.lower)]
    exported = [item for item in exported if item not in RESULTS]
    folders = list(_FOLDERS)
    for item in sorted(exported, key=lambda item: folders.index(item.__module__.split(".")[1])):
        if (title := f"## {_FOLDERS[item.__module__.split('.')[1]]}") not in parts:
            parts.append(title)
        call = f"```python\n{item.__name__}{signature(item)}\n```"
        parts += [f"### {item.__name__}", call, _prose(item), *_members(item)]
    parts.append("## Results")
    for kind in RESULTS:
        parts += [f"### {kind.__name__}", _prose(kind), *_members(kind)]
    return "\n\n".join(parts)


def _members(kind):
    fields = []
    for name in members(kind) if inspect.isclass(kind) else ():
        if inspect.isroutine(member := getattr(kind, name, None)) and callable(member):
            yield f"**`.{name}{signature(member)}`**\n\n{_prose(member)}"
        else:
            fields.append(f"`.{name}`")
    if fields:
        yield f"Attributes: {', '.join(fields)}."


def _prose(item):
    """A docstring as Markdown: its sections become lists, and its examples code."""

    def section(match):
        lines = inspect.cleandoc(f"\n{match[2]}")
        listed = match[1] in ("Args", "Attributes", "Raises")
        return re.sub(r"(?m)^(\w[\w, ]*):", r"- `\1`:", lines) + "\n" if listed else f"{lines}\n"

    text = re.sub(r"(?m)^(\w+):\n((?:    .*\n?)+)", section, inspect.getdoc(item) or "")
    return re.sub(r"(?m)^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", text)
