"""The HTML page of a reproduction."""

from collections.abc import Iterable
from html import escape

from drpinn_fast.paper.setting import Study
from drpinn_fast.paper.tables import Pair, Table, shown

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin-bottom: 1.5rem; font-size: 14px }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: left }
td { white-space: nowrap; font-variant-numeric: tabular-nums }
.paper { color: #666; border-left: 1px solid #ddd }
.warning { background: #fff3cd; padding: .8rem; font-weight: bold }
figure { margin: 2rem 0 } img { max-width: 100% } figcaption { color: #444 }
"""


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name} {attributes}".rstrip() + f">{escape(text)}</{name}>"


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _table(table: Table) -> str:
    paired = {column: isinstance(value, Pair) for column, value in table.rows[0].items()}
    depth = 1 + any(paired.values())
    spans = {True: 'colspan="2"', False: f'rowspan="{depth}"'}
    rows = [_row(_tag("th", column, spans[is_pair]) for column, is_pair in paired.items())]
    if depth == 2:
        rows.append(_row(['<th class="paper">paper</th><th>ours</th>'] * sum(paired.values())))
    for row in table.flat_rows():
        styles = ['class="paper"' * column.endswith(("paper", "(paper)")) for column in row]
        rows.append(_row(map(_tag, ["td"] * len(row), map(shown, row.values()), styles)))
    link = f' <a href="tables/{escape(table.name)}.csv">CSV</a>' if table.name else ""
    caption = f"<p>{escape(table.caption)}{link}</p>"
    return f'{caption}<div class="wide"><table>{"".join(rows)}</table></div>'


def _section(study: Study) -> str:
    figures = [
        f'<figure><img src="figures/{escape(name)}.png" alt="{escape(caption)}">'
        f"{_tag('figcaption', caption)}</figure>"
        for name, (_, caption) in study.figures.items()
    ]
    head = [_tag("h2", study.title), _tag("p", study.method)]
    return "\n".join([*head, *map(_table, study.tables), *figures])


def page(studies: list[Study], circumstances: dict[str, str], quick: bool) -> str:
    title = "Distance-residual PINNs, reproduced" + " (quick run)" * quick
    source = (
        "Values marked “paper” are from “Distance-Residual Physics-Informed Neural Networks” by "
        "Filipkovska, Marín, Oner, Periago and Rykaczewski. Those marked “ours” are from this run."
    )
    warning = "Quick run: every size is cut down, so ours are not comparable with the paper's."
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
        _tag("p", warning, 'class="warning"') * quick,
        _tag("p", source),
        "<table>",
        *(_row([_tag("th", name), _tag("td", value)]) for name, value in circumstances.items()),
        "</table>",
        *map(_section, studies),
        "</html>\n",
    ]
    return "\n".join(parts)
