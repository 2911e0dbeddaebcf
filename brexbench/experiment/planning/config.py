"""A benchmark's config: its fields and their limits. docs/configs.md describes them for users."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from brexbench.errors import suggest
from brexbench.experiment.planning import recipes
from brexbench.model import losses
from brexbench.schema import Count, Finite, Number, Positive, Settings, Whole, one_of

_OF_THE_DATA = ("k", "rho", "snr", "s", "M", "N")
SWEEPABLE = (*_OF_THE_DATA, "alpha", "lambda0", "lambda2", "width", "background", "max_nonzeros")
# How a data file is read.
READING = ("target", "encoding", "sheet", "header", "drop", "missing")
_GENERATED_ONLY = ("recipe", "M", "N", "k", *recipes.FIELDS)
# Each point of a sweep is checked on a small problem before any run, which takes about a millisecond.
_MOST_POINTS = 100_000
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]


def _listed(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | int) else value


class SolverEntry(Settings):
    """One line of `solvers`: a name alone, or a mapping whose other keys are the solver's options."""

    name: str
    label: Annotated[Text, Field(min_length=1)] | None = None
    time_limit: Positive | None = None
    options: dict[str, Any] = {}

    @property
    def target(self) -> str:
        """The name in one spelling: "./mine.py" and "mine.py:solve" are the same solver."""
        return os.path.normpath(self.name).removesuffix(":solve")

    @property
    def shown(self) -> str:
        """The label, which by default is the name with any options."""
        name = self.name
        if ".py" in name:
            file, _, function = name.replace("\\", "/").rpartition("/")[2].partition(".py")
            name = file if function in ("", ":solve") else function[1:]
        options = ", ".join(f"{key}={value}" for key, value in self.options.items())
        return self.label or (f"{name}({options})" if options else name)


def _entry(line: Any) -> Any:
    if isinstance(line, str):
        return {"name": line.strip()}
    if not isinstance(line, dict) or not isinstance(line.get("options", {}), dict):
        return line
    own = {key: value for key, value in line.items() if key in SolverEntry.model_fields}
    return own | {"options": line.get("options", {}) | {key: line[key] for key in line if key not in own}}


class InstanceSettings(Settings):
    """Everything that defines the problems, as opposed to how they are solved."""

    loss: Annotated[str, one_of(losses.NAMES)] = "ls"
    recipe: Annotated[str, one_of(recipes.NAMES)] = "standard"
    M: Count | None = None
    N: Count | None = None
    k: Whole | None = None
    rho: Annotated[Finite, Field(ge=0, le=1)] = 0.0
    snr: Annotated[Number, Field(gt=0)] = 10.0
    s: Positive = 1.0
    width: Positive = 2.0
    amplitude: tuple[Finite, Finite] | None = None
    seed: Whole = 0
    data: str | None = None
    target: Text | None = None
    encoding: str | None = None
    sheet: Text | None = None
    header: bool | None = None
    drop: Annotated[list[Text], BeforeValidator(_listed)] = []
    missing: Literal["error", "drop"] = "error"
    alpha: Annotated[Finite, Field(ge=0)] | None = None
    lambda0: Annotated[Finite, Field(ge=0)] | None = None
    lambda2: Annotated[Finite, Field(ge=0)] = 0.0
    lower: Number | list[Number] | None = None
    upper: Number | list[Number] | None = None
    background: Positive | None = None
    intercept: bool = False
    standardize: bool = False
    max_nonzeros: Whole | None = None
    keep: Annotated[list[Any], BeforeValidator(_listed)] = []  # indices from 0, or a data file's names
    weights: list[Annotated[Finite, Field(ge=0)]] | Text | None = None  # one for each row, or a data file's column

    @field_validator("keep")
    @classmethod
    def _columns(cls, keep: list[Any]) -> list[Any]:
        for column in keep:
            if isinstance(column, bool) or not isinstance(column, int | str):
                raise ValueError(f"should list columns by index or name, not {column!r:.60}")
        return keep

    @property
    def shape(self) -> tuple[int, int]:
        """That of a synthetic instance's matrix, and (0, 0) with a data file."""
        return self.M or self.N or 0, self.N or 0

    def drawn_by(self) -> recipes.Recipe:
        return recipes.RECIPES[self.recipe, self.loss]

    def planted_range(self) -> tuple[float, float]:
        """The interval from which the planted values are drawn: `amplitude`, or else the box."""
        low = 0.0 if self.lower is None and losses.named(self.loss).nonnegative else self.lower
        if self.amplitude is None and isinstance(low, float) and isinstance(self.upper, float):
            return low, self.upper
        return self.amplitude or (-math.inf, math.inf)


class _Point(InstanceSettings):
    """The settings at one point of a sweep, which must be complete and consistent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        prices = self.model_dump(include={"alpha", "lambda0"}, exclude_none=True)
        if len(prices) > 1 or (not prices and self.max_nonzeros is None):
            raise ValueError("alpha: give exactly one of alpha and lambda0; with max_nonzeros, both can be left out")
        for name, price in prices.items():
            if price == 0 and self.max_nonzeros is None:
                raise ValueError(f"{name}: should be greater than 0, unless max_nonzeros limits the size")
        if "background" in self.model_fields_set and not losses.named(self.loss).has_background:
            raise ValueError(f"background: has no meaning for the {self.loss} loss")
        if self.data:
            self._refuse(_GENERATED_ONLY, "with a data file")
        else:
            self._refuse(READING, "without a data file")
            self._check_recipe()
            self._check_box()
        return self

    def _refuse(self, names: Iterable[str], reason: str) -> None:
        for name in names:
            if name in self.model_fields_set:
                raise ValueError(f"{name}: has no meaning {reason}")

    def _check_recipe(self) -> None:
        if (self.recipe, self.loss) not in recipes.RECIPES:
            raise ValueError(
                f"loss: the {self.recipe} recipe draws instances for {', '.join(recipes.losses_of(self.recipe))}, and "
                f"none for {self.loss}; give a `data` file for that"
            )
        recipe = self.drawn_by()
        unread = [name for name in recipes.FIELDS if name not in recipe.fields]
        self._refuse(unread, f"for the {self.loss} loss in the {self.recipe} recipe")
        if recipe.square:
            self._refuse(["M"], f"in the {self.recipe} recipe, where it equals N")
        if recipe.own_box:
            self._refuse(["lower", "upper"], f"in the {self.recipe} recipe, which sets the box itself")
        if isinstance(self.weights, str):
            raise ValueError("weights: should list a number for each row; only a data file has columns to name")
        for name in ("N", "k") if recipe.square else ("M", "N", "k"):
            if getattr(self, name) is None:
                raise ValueError(f"{name}: is required")
        if (self.k or 0) > self.shape[1]:
            raise ValueError(f"k: should be at most N = {self.N}, not {self.k}")

    def _check_box(self) -> None:
        if isinstance(self.lower, float) and not self.lower <= 0:
            raise ValueError(f"lower: should be ≤ 0, so that the box holds 0, not {self.lower:g}")
        if isinstance(self.upper, float) and not self.upper >= 0:
            raise ValueError(f"upper: should be ≥ 0, so that the box holds 0, not {self.upper:g}")
        nonnegative = losses.named(self.loss).nonnegative
        low, high = self.planted_range()
        if "amplitude" in self.drawn_by().fields and not math.isfinite(high - low):
            raise ValueError(
                "amplitude: give [low, high] for the planted values, since the box is not one finite interval"
            )
        if self.amplitude and (low > high or (nonnegative and low < 0)):
            from_zero = f", and from 0 up for {self.loss}" if nonnegative else ""
            raise ValueError(f"amplitude: should be [low, high]{from_zero}, not [{low:g}, {high:g}]")


class Config(InstanceSettings):
    version: Literal[1] = 1
    title: Text | None = None
    instances: Annotated[Count, Field(le=100_000)] = 1
    time_limit: Positive = 1800.0
    solvers: Annotated[list[Annotated[SolverEntry, BeforeValidator(_entry)]], Field(min_length=1)]
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}

    @field_validator("solvers")
    @classmethod
    def _told_apart(cls, entries: list[SolverEntry]) -> list[SolverEntry]:
        """Files of one name in different folders are labelled with their paths."""
        targets = defaultdict(set)
        for entry in entries:
            targets[entry.shown].add(entry.target)
        return [
            entry.model_copy(update={"label": entry.name})
            if not entry.label and len(targets[entry.shown]) > 1
            else entry
            for entry in entries
        ]

    @field_validator("sweep")
    @classmethod
    def _sweepable(cls, sweep: dict[str, list[Any]]) -> dict[str, list[Any]]:
        for name in sweep:
            if name not in SWEEPABLE:
                raise ValueError(f"cannot sweep {name!r}; {suggest(name, SWEEPABLE)}")
        count = math.prod(map(len, sweep.values()))
        if count > _MOST_POINTS:
            raise ValueError(f"has {count:,} combinations, and at most {_MOST_POINTS:,} can be planned")
        return sweep

    def points(self, where: str) -> list[InstanceSettings]:
        """The settings at each combination of swept values."""
        base = self.model_dump(include=set(InstanceSettings.model_fields), exclude_unset=True)
        combinations = itertools.product(*self.sweep.values())
        points = [_Point.parse(base | dict(zip(self.sweep, values, strict=True)), where) for values in combinations]
        return list({point.model_dump_json(): point for point in points}.values())
