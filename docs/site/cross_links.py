"""An MkDocs hook that links each public name in `code` to its entry in the API reference."""

import inspect
import re

import jaxrates
from tests.public import members, signature


def _unambiguous_names():
    """Exported names that are not also an argument or an attribute, as `price` is."""
    others = set()
    for item in (getattr(jaxrates, name) for name in jaxrates.__all__):
        others.update(signature(item).parameters, members(item) if inspect.isclass(item) else ())
    return set(jaxrates.__all__) - others


NAMES = _unambiguous_names()
# The first alternative steps over whatever must not hold a link.
CODE = re.compile(r"<(pre|a|b|autoref|h\d)\b.*?</\1>|<code>(jxr\.)?(\w+)(?:\(\))?</code>", re.S)


def on_page_content(content, **_):
    def link(match):
        if match[3] not in (jaxrates.__all__ if match[2] else NAMES):
            return match[0]
        return f'<autoref identifier="jaxrates.{match[3]}">{match[0]}</autoref>'

    return CODE.sub(link, content)
