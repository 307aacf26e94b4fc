"""Marks the cells that hold only figures, which the style sheet keeps on one line."""

import re


def on_page_content(html: str, **_: object) -> str:
    return re.sub(r"<td>(?=(?:</?strong>|[^A-Za-z<])+</td>)", '<td class="figure">', html)
