"""What `select` prints below the coefficients: the score, the fit, what is proved, and the other models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from brexbench import console
from brexbench.cli import common

if TYPE_CHECKING:
    from brexbench.model.problem import Problem
    from brexbench.selection.result import Selection

SCORES = {"bic": "BIC", "aic": "AIC", "aicc": "AICc", "ebic": "EBIC", "cv": "CV score", "cv1se": "CV score"}
# The table by size shows this many sizes at most, of which so many lie beyond the chosen one.
_SIZES_SHOWN = 12
_SIZES_BEYOND = 3
_RELATIONS_SHOWN = 8
_CAUSES = {"time_limit": "the time limit was reached", "stopped": "the search was interrupted"}


def _changes(terms: Sequence[Any], before: Sequence[Any]) -> str:
    added = [f"+{name}" for name in terms if name not in before]
    return " ".join(added + [f"-{name}" for name in before if name not in terms])


@dataclass(frozen=True)
class Summary:
    """`whole` says that factors entered as a whole, so that a term may have several coefficients."""

    chosen: "Selection"
    problem: "Problem"
    keep: Sequence[int]
    whole: bool

    @property
    def score(self) -> str:
        return SCORES[self.chosen.criterion]

    @property
    def noun(self) -> str:
        return "terms" if self.whole else "columns"

    @property
    def size_unit(self) -> str:
        return "the number of coefficients that the terms add" if self.whole else "the number of chosen columns"

    def terms_by_size(self) -> dict[int, list[str]]:
        sizes = self.chosen.sizes
        if self.whole:
            return dict(zip(sizes["size"], sizes["terms"], strict=True))
        names = self.chosen.feature_terms
        return {row.size: [names[j] for j in row.support] for row in sizes.itertuples()}

    def _score_line(self) -> str:
        chosen = self.chosen
        names = chosen.feature_terms
        kept = {names[j] for j in self.keep}
        among = f"{len(set(chosen.terms) - kept)} of {len(set(names) - kept)} {self.noun}"
        among += f" (size {chosen.size})" if self.whole else ""
        among += f" and {len(kept)} kept" if kept else ""
        rows = f"{self.problem.y.size} rows"
        if chosen.rows not in (None, self.problem.y.size):
            rows += f" that count as {chosen.rows:.10g}"
        return f"{self.score} {chosen.score:.10g}, with {among}, on {rows} ({chosen.seconds:.2g} s)"

    def _fit_line(self) -> str:
        from brexbench.model import losses

        share = self.chosen.explained
        if share is None or not math.isfinite(share):
            return ""
        loss = losses.named(self.problem.loss)
        against = "" if self.problem.intercept else ", against the model with no intercept and no term"
        if loss.quadratic:
            return f"R² {share:.4f}{against}"
        return f"{100 * share:.2f}% of the {'deviance' if loss.likelihood else 'loss'} is explained{against}"

    def _verdict(self) -> str:
        chosen = self.chosen
        models = self.noun
        if chosen.max_nonzeros < chosen.x.size - len(self.keep):
            models = f"terms up to size {chosen.max_nonzeros}" if self.whole else f"up to {chosen.max_nonzeros} columns"
        if chosen.status == "optimal":
            return f"This model is proved best: no other choice of {models} has a lower {self.score}."
        cause = _CAUSES.get(chosen.status)
        more = " A higher --time-limit may settle it." if chosen.status == "time_limit" else ""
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

    def _print_relations(self) -> None:
        factors = self.chosen.encoding.factors if self.chosen.encoding else {}
        # A factor's own dummies depend on each other if there is one for every level, and that is no news.
        relations = [
            names if len(names) > 1 else (*names, "a constant")
            for names in self.chosen.relations
            if len(names) > 1 or set(names) - set(factors)
        ]
        if not relations:
            return
        print(f"\nThese {self.noun} depend on each other, so that one can stand in for another, wholly or in part:")
        common.print_rows([("", ", ".join(map(str, names))) for names in relations[:_RELATIONS_SHOWN]])
        if len(relations) > _RELATIONS_SHOWN:
            print(f"--json gives the other {len(relations) - _RELATIONS_SHOWN} such sets.")

    def _print_ranking(self) -> None:
        rows = [("place", "size", self.score, "behind", "proved", "change from the best")]
        for place, model in enumerate(self.chosen.ranking.to_dict("records"), 1):
            scores = f"{model['score']:.7g}", f"{model['score'] - self.chosen.score:.4g}"
            changes = _changes(model["terms"], self.chosen.terms)
            rows.append((str(place), str(model["size"]), *scores, "yes" if model["proved"] else "no", changes))
        print()
        common.print_rows(rows)

    def _print_sizes(self) -> None:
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
        print()
        common.print_rows(rows)
        if len(shown) < len(sizes):
            print(f"--json and --plot give all {len(sizes)} sizes, from {sizes[0].size} to {sizes[-1].size}.")

    def show(self) -> None:
        terms = f"terms: {', '.join(map(str, self.chosen.terms))}" if self.whole and self.chosen.terms else ""
        print()
        for line in filter(None, [terms, self._score_line(), self._fit_line(), self._verdict()]):
            print(console.printable(line))
        self._print_relations()
        if len(self.chosen.ranking) > 1:
            self._print_ranking()
        self._print_sizes()
