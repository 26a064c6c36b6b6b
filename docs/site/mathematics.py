"""An MkDocs hook that typesets `$…$` and `$$…$$` as MathML while the site is built.

Browsers draw MathML themselves, so a page needs no script and no network. A formula that cannot be
read is a warning, which fails the strict build.
"""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.plugins import get_plugin_logger

LOG = get_plugin_logger("mathematics")
# Wide accents count as unreliable, since some browsers draw them narrow.
CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)
# What pymdownx.arithmatex leaves: \(…\) in a span, or \[…\] in a div. Any punctuation that follows
# is taken inside, so that it cannot start a line.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,;:]?)', re.S)
CODE = re.compile(r"<code.*?</code>", re.DOTALL)


def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            LOG.warning(f"{page.file.src_uri}: {error}, in {latex.strip()}")
            return match[0]
        return f'<{tag} class="arithmatex">{mathml}{match[3]}</{tag}>'

    content = FORMULA.sub(typeset, content)
    for stray in re.findall(r".*(?:\$\$|\$<span|\$[^$\n]*\\[a-zA-Z]).*", CODE.sub("", content)):
        LOG.warning(
            f"{page.file.src_uri}: a formula was left as text. A $$ block needs a blank line"
            f" before and after it, and $…$ no space just inside its dollars: {stray[:120]}"
        )
    return content
