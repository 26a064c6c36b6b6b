"""MkDocs hooks that add the pages which live outside docs/."""

import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))  # the reference reads the package and tests/public.py from here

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
    pages = {"examples.md": _examples()}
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
    last_in_searches = "---\nsearch: {boost: 0.01}\n---\n"
    return "\n".join([last_in_searches, "# Examples\n", *parts])
