"""Tables of text as Markdown and LaTeX. Names from users stay text."""

import re

import pandas as pd

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    **{character: f"\\{character}" for character in "&%$#_{}"},
}


def _lines(table: pd.DataFrame) -> list[list[str]]:
    return [[" ".join(str(cell).split()) for cell in row] for row in (table.columns, *table.to_numpy())]


def markdown(table: pd.DataFrame, note: str = "") -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*\[\]|$~]|\b_|_\b)", r"\\\1", text).replace("&", "&amp;").replace("<", "&lt;")

    lines = [[escape(cell) for cell in row] for row in _lines(table)]
    lines.insert(1, ["---"] * table.shape[1])
    return "".join(f"| {' | '.join(row)} |\n" for row in lines) + (f"\n{escape(note)}\n" if note else "")


def latex(table: pd.DataFrame, note: str = "") -> str:
    """A `tabular` that needs no package."""
    head, *body = (
        " & ".join("".join(_LATEX.get(character, character) for character in cell) for cell in row) + r" \\"
        for row in _lines(table)
    )
    foot = [rf"\multicolumn{{{table.shape[1]}}}{{l}}{{{note}}} \\"] if note else []
    opening = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", *foot, r"\end{tabular}", ""])
