"""Tables for an article. They take the width of its column, and pdflatex compiles them whatever the labels hold."""

import re
import unicodedata

import pandas as pd

from brexbench.bench.report import summaries, tables
from brexbench.bench.storage.store import Experiment

_SYMBOLS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "–": "--",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{
        character: rf"$\{name}$"
        for character, name in zip("±ℓ≤≥×∞·", ["pm", "ell", "leq", "geq", "times", "infty", "cdot"], strict=True)
    },
    "−": "$-$",
    **{chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_CAPITAL_GREEK = "ΓΔΘΛΞΠΣΥΦΨΩ"
# The share of the column's width in which a label is wrapped; a longer word than this may be broken anywhere.
_LABEL_SHARE, _LONG_WORD = 0.3, 13
# So many solvers' sorted values fit side by side.
_SIDE_BY_SIDE = 4


def _character(character: str) -> str:
    if character in _SYMBOLS or (character.isascii() and character.isprintable()):
        return _SYMBOLS.get(character, character)
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return rf"\{_ACCENTS[accents[0]]}{{{letter}}}"
    if character in _CAPITAL_GREEK or ("α" <= character <= "ω" and character not in "ος"):
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return rf"$\{name.capitalize() if character in _CAPITAL_GREEK else name}$"
    return f"{{[}}U+{ord(character):04X}]"


def text(cell: object) -> str:
    """Users' text stays text."""
    return "".join(map(_character, " ".join(str(cell).split())))


def _wrapped(label: object) -> str:
    words = re.split(r"([ -])", " ".join(str(label).split()))
    return r"\raggedright " + "".join(
        (r"\allowbreak{}" * (len(word) > _LONG_WORD)).join(map(_character, word)) for word in words
    )


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _across(columns: int, content: str) -> str:
    return _row([rf"\multicolumn{{{columns}}}{{@{{}}p{{\linewidth}}@{{}}}}{{{content}}}"])


def _tabular(kinds: str, lines: list[str]) -> str:
    opening = rf"\noindent\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{kinds}@{{}}}}"
    return "\n".join([r"{\footnotesize\setlength{\tabcolsep}{2pt}%", opening, *lines, r"\end{tabular*}}", ""])


def _labelled(columns: int) -> str:
    return rf"p{{{_LABEL_SHARE}\linewidth}}" + "r" * (columns - 1)


def _rows_of(table: pd.DataFrame, reference: str | None) -> list[str]:
    """For each solver: its excess, wins/ties/losses and seconds. The lowest excess is in bold, with any that ties."""
    summary = summaries.summary(table, reference)
    groups = [group for _, group in table.groupby("solver", sort=False)]
    # A mean that leaves out failures is no rival to one that has none.
    means = [summaries.mean_excess(group).estimate if group.j0.notna().all() else float("inf") for group in groups]
    lines = []
    for (_, row), mean in zip(summary.iterrows(), means, strict=True):
        excess = text(row[summaries.EXCESS])
        is_best = mean < float("inf") and mean <= min(means) + 100 * summaries.GAP
        label = row["solver"] + (f" ({row['failed']} failed)" if row["failed"] != "0" else "")
        counts = row.get(summaries.COUNTS, "") or "--"
        lines.append(
            _row([_wrapped(label), rf"\textbf{{{excess}}}" if is_best else excess, counts, row["mean seconds"]])
        )
    return lines


_HEAD = _row(["solver", r"excess (\%)", "W/T/L", "time (s)"])
_FOOT = (
    r"Mean excess over the best known $J_0$ with its 95\% interval, the lowest in bold. "
    r"W/T/L: wins, ties and losses against the solver marked --."
)


def summary(table: pd.DataFrame, reference: str | None) -> str:
    """Of one config. It needs no package."""
    foot = _across(4, f"{_FOOT} {tables.seeds(table).capitalize()}")
    return _tabular(_labelled(4), [r"\hline", _HEAD, r"\hline", *_rows_of(table, reference), r"\hline", foot])


def across_configs(experiments: list[Experiment]) -> str:
    """It needs booktabs."""
    lines = [r"\toprule", _HEAD]
    for experiment in experiments:
        table = tables.runs(experiment)
        tuned = " and ".join(experiment.config.get("tune") or ())
        title = ", ".join(filter(None, [experiment.title, tuned and f"each with its own {tuned}", tables.seeds(table)]))
        lines += [
            r"\midrule",
            _across(4, rf"\itshape {_wrapped(title)}"),
            *_rows_of(table, experiment.config["reference"]),
        ]
    return _tabular(_labelled(4), [*lines, r"\bottomrule", _across(4, _FOOT)])


def ordered_j0(ordered: pd.DataFrame, note: str) -> str:
    """A table for every few solvers. It needs no package."""
    blocks = []
    for first in range(1, ordered.shape[1], _SIDE_BY_SIDE):
        block = ordered.iloc[:, [0, *range(first, min(first + _SIDE_BY_SIDE, ordered.shape[1]))]]
        head = [
            rf"\parbox[b]{{0.2\linewidth}}{{{_wrapped(name)}}}".replace("raggedright", "raggedleft", 1)
            for name in block.columns[1:]
        ]
        body = [_row(list(map(text, row))) for row in block.to_numpy()]
        lines = [r"\hline", _row(["rank", *head]), r"\hline", *body, r"\hline", _across(block.shape[1], text(note))]
        blocks.append(_tabular("r" * block.shape[1], lines))
    return "\n".join(blocks)
