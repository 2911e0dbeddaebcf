"""Print a `Selection` as text: its coefficients, its score, what is proved, and the other models.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. *Kept* columns are those that
the user forces into every model.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from brexbench.core.console import printable

if TYPE_CHECKING:
    from brexbench.selection.result import Selection

SCORES = {
    "bic": "BIC",
    "aic": "AIC",
    "aicc": "AICc",
    "ebic": "EBIC",
    "qaic": "QAIC",
    "qbic": "QBIC",
    "cv": "CV score",
    "cv1se": "CV score",
}
HEADINGS = ("feature", "coefficient")
# The table of sizes has at most this many rows.
_SIZES_SHOWN = 12
# It goes at least this far beyond the chosen size.
_SIZES_BEYOND = 3
# At most this many linear dependencies are listed.
_DEPENDENCIES_SHOWN = 8
_CAUSES = {"time_limit": "the time limit was reached", "stopped": "the search was interrupted"}


def aligned(table: Sequence[Sequence[object]]) -> list[str]:
    """Format rows as lines with aligned columns. They are never cut to the terminal's width."""
    rows = [[printable(str(cell)) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def coefficient_lines(
    rows: Sequence[tuple[str, float]], remarks: dict[str, str], offset: str, empty: bool
) -> list[str]:
    """Format a model's coefficients as a table.

    Args:
        rows: each coefficient's name and value.
        remarks: by name, a remark to print beside a coefficient.
        offset: what the offset is called, or "" if there is none.
        empty: whether the model has no features.
    """
    shown = [(name, f"{value: .7g}", f"({remarks[name]})" if remarks.get(name) else "") for name, value in rows]
    lines = aligned([(*HEADINGS, ""), *shown]) if shown else []
    if offset:
        lines.append(printable(f"with the offset {offset}"))
    if empty:
        lines.append("no feature improves the fit by more than its penalty: the best model found is empty")
    return lines


def _changes(terms: Sequence[object], before: Sequence[object]) -> str:
    """List the terms that were added and removed, as in "+a -b"."""
    added = [f"+{name}" for name in terms if name not in before]
    return " ".join(added + [f"-{name}" for name in before if name not in terms])


@dataclass(frozen=True)
class Summary:
    """The text that describes a selection.

    If `command` is true, its hints name command-line flags. Otherwise they name Python arguments and attributes.
    """

    chosen: "Selection"
    command: bool = False

    @property
    def whole(self) -> bool:
        """Whether columns entered together, so that a term may have several coefficients."""
        return self.chosen._feature_terms is not None

    @property
    def score(self) -> str:
        """The criterion's name, as it is printed."""
        return SCORES[self.chosen.criterion]

    @property
    def noun(self) -> str:
        """The word for what was selected."""
        return "terms" if self.whole else "columns"

    @property
    def size_unit(self) -> str:
        """What a model's size counts, for the axis of a plot."""
        return "the number of coefficients that the terms add" if self.whole else "the number of chosen columns"

    def _name(self, feature: int) -> str:
        return str(feature) if self.chosen.names is None else self.chosen.names[feature]

    def coefficients(self) -> list[tuple[str, float]]:
        """Return the name and value of any intercept, and of each coefficient that is nonzero or kept."""
        chosen = self.chosen
        rows = [("(intercept)", float(chosen.intercept))] if chosen._has_intercept else []
        return rows + [(self._name(j), float(chosen.x[j])) for j in sorted({*chosen.support.tolist(), *chosen._keep})]

    def _remarks(self) -> dict[str, str]:
        """Mark the kept coefficients, and name the reference level of each whole factor beside its first dummy."""
        chosen = self.chosen
        remarks = {j: ["kept"] for j in chosen._keep}
        if self.whole and chosen.encoding is not None:
            owners = chosen.encoding.owners
            for owner, j in {owners[j]: j for j in reversed(chosen.support.tolist())}.items():
                reference = chosen.encoding.columns[owner].reference
                remarks.setdefault(j, []).extend([f"against {reference}"] if reference else [])
        return {self._name(j): ", ".join(words) for j, words in remarks.items()}

    def terms_by_size(self) -> dict[int, list[str]]:
        """Return the names of the terms in the best model of each size."""
        sizes = self.chosen.sizes
        if self.whole and "terms" in sizes:
            return dict(zip(sizes["size"], sizes["terms"], strict=True))
        names = self.chosen.feature_terms
        return {row.size: [names[j] for j in row.support] for row in sizes.itertuples()}

    def _score_line(self) -> str:
        chosen = self.chosen
        names = chosen.feature_terms
        kept = {names[j] for j in chosen._keep}
        among = f"{len(set(chosen.terms) - kept)} of {len(set(names) - kept)} {self.noun}"
        among += f" (size {chosen.size})" if self.whole else ""
        among += f" and {len(kept)} kept" if kept else ""
        count = chosen._row_count or chosen.rows
        rows = f", on {count:.10g} rows" if count else ""
        if chosen.rows not in (None, count):
            rows += f" that count as {chosen.rows:.10g}"
        return f"{self.score} {chosen.score:.10g}, with {among}{rows} ({chosen.seconds:.2g} s)"

    def _dispersion_line(self) -> str:
        dispersion = self.chosen.dispersion
        return "" if dispersion is None else f"dispersion {dispersion:.4g}, from the fit of all columns"

    def _fit_line(self) -> str:
        from brexbench.core import losses

        share = self.chosen.explained
        if share is None or not math.isfinite(share):
            return ""
        loss = losses.named(self.chosen._family[0])
        against = "" if self.chosen._has_intercept else ", against the model with no intercept and no term"
        if loss.quadratic:
            return f"R² {share:.4f}{against}"
        return f"{100 * share:.2f}% of the {'deviance' if loss.likelihood else 'loss'} is explained{against}"

    def _verdict(self) -> str:
        """Say whether the model is proved best and, if it is not, why not."""
        chosen = self.chosen
        models = self.noun
        if chosen.max_nonzeros < chosen.x.size - len(chosen._keep):
            models = f"terms up to size {chosen.max_nonzeros}" if self.whole else f"up to {chosen.max_nonzeros} columns"
        if chosen.status == "optimal":
            return f"This model is proved best: no other choice of {models} has a lower {self.score}."
        cause = _CAUSES.get(chosen.status)
        limit = "--time-limit" if self.command else "time_limit"
        more = f" A higher {limit} may settle it." if chosen.status == "time_limit" else ""
        if "cv_error" in chosen.sizes:
            rule = ", the smallest within one standard error of the best" if chosen.criterion == "cv1se" else ""
            caveat = f" The search is incomplete, as {cause}.{more}" if cause else ""
            return (
                f"Cross-validation chose this size{rule}. That is an estimate, so the model is not proved best.{caveat}"
            )
        bound = ""
        if chosen.lower_bound is not None and math.isfinite(chosen.lower_bound):
            bound = f" No choice of {models} scores below {chosen.lower_bound:.10g}, a gap of {chosen.gap:.4g}."
        return f"This is the best model found, but it is not proved best{f': {cause}' if cause else ''}.{bound}{more}"

    def _dependencies(self) -> Iterator[str]:
        """List the sets of terms that are linearly dependent."""
        factors = self.chosen.encoding.factors if self.chosen.encoding else {}
        # A factor's own dummies depend on each other if there is one for every level, and that is no news.
        dependencies = [
            names if len(names) > 1 else (*names, "a constant")
            for names in self.chosen.relations
            if len(names) > 1 or set(names) - set(factors)
        ]
        if not dependencies:
            return
        yield ""
        yield f"These {self.noun} depend on each other, so that one can stand in for another, wholly or in part:"
        yield from aligned([("", ", ".join(map(str, names))) for names in dependencies[:_DEPENDENCIES_SHOWN]])
        if len(dependencies) > _DEPENDENCIES_SHOWN:
            where = "--json" if self.command else "The field relations"
            yield f"{where} gives the other {len(dependencies) - _DEPENDENCIES_SHOWN} such sets."

    def _ranking(self) -> Iterator[str]:
        """Tabulate the best models."""
        rows = [("place", "size", self.score, "behind", "proved", "change from the best")]
        for place, model in enumerate(self.chosen.ranking.to_dict("records"), 1):
            scores = f"{model['score']:.7g}", f"{model['score'] - self.chosen.score:.4g}"
            changes = _changes(model["terms"], self.chosen.terms)
            rows.append((str(place), str(model["size"]), *scores, "yes" if model["proved"] else "no", changes))
        yield ""
        yield from aligned(rows)

    def _sizes(self) -> Iterator[str]:
        """Tabulate the best model of each size near the chosen one."""
        sizes = list(self.chosen.sizes.itertuples())
        terms = list(self.terms_by_size().values())
        own = sum(row.size < self.chosen.size for row in sizes)
        end = min(max(own + _SIZES_BEYOND, min(_SIZES_SHOWN - 1, 2 * own)) + 1, len(sizes))
        shown = range(max(end - _SIZES_SHOWN, 0), end)
        rows = [("", "size", self.score, "proved", "change from the size before")]
        for index in shown:
            row = sizes[index]
            changes = _changes(terms[index], terms[max(index - 1, 0)])
            mark = "*" if row.size == self.chosen.size else ""
            rows.append((mark, str(row.size), f"{row.score:.7g}", "yes" if row.proved else "no", changes))
        yield ""
        yield from aligned(rows)
        if len(shown) < len(sizes):
            where = "--json and --plot give" if self.command else "The field sizes gives"
            yield f"{where} all {len(sizes)} sizes, from {sizes[0].size} to {sizes[-1].size}."

    def lines(self, offset: str = "") -> Iterator[str]:
        """Yield the lines of the summary. `offset` is what the offset is called, or "" if there is none."""
        yield from coefficient_lines(self.coefficients(), self._remarks(), offset, not self.chosen.support.size)
        yield ""
        terms = f"terms: {', '.join(map(str, self.chosen.terms))}" if self.whole and self.chosen.terms else ""
        facts = [terms, self._score_line(), self._fit_line(), self._dispersion_line(), self._verdict()]
        yield from map(printable, filter(None, facts))
        yield from self._dependencies()
        if len(self.chosen.ranking) > 1:
            yield from self._ranking()
        yield from self._sizes()
