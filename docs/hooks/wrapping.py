"""Marks what the style sheet keeps on one line: cells that hold only figures, and short code."""

import re

_FIGURES = re.compile(r"<td(?=>(?:</?strong>|[^A-Za-z<])+</td>)")
_SHORT_CODE = re.compile(r"(?<!</span>)<code(?=>[^<]{1,24}</code>)")


def on_page_content(html: str, **_: object) -> str:
    return _SHORT_CODE.sub('<code class="whole"', _FIGURES.sub('<td class="whole"', html))
