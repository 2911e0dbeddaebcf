"""The recipes for synthetic instances: for which losses each exists, which fields it reads, and how it draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from brexbench.data import synthetic
from brexbench.data.dataset import Dataset


@dataclass(frozen=True)
class Recipe:
    """One way to draw an instance from a config's settings.

    Attributes:
        fields: those that it reads, of the fields that only some recipes do.
        seeded_by_size: whether N enters the seed, so that the points of a sweep over N are independent.
        square: whether M is N, and so not a field.
        own_box: whether the instance comes with its box, which is then not a field.
        copies: how many arrays of the matrix's size it holds at once.
    """

    draw: Callable[[Generator, Any], Dataset]
    fields: tuple[str, ...]
    seeded_by_size: bool = False
    square: bool = False
    own_box: bool = False
    copies: int = 1


def _regression(rng: Generator, settings: Any) -> Dataset:
    return synthetic.regression(rng, settings.shape, settings.k, settings.rho, settings.snr, settings.planted_range())


def _classification(rng: Generator, settings: Any) -> Dataset:
    return synthetic.classification(rng, settings.shape, settings.k, settings.rho, settings.s)


def _deconvolution(rng: Generator, settings: Any) -> Dataset:
    background = settings.background or 1.0
    amplitude = settings.planted_range()
    return synthetic.deconvolution(rng, settings.shape, settings.k, settings.width, background, amplitude)


def _wide(rng: Generator, settings: Any) -> Dataset:
    return synthetic.wide(rng, settings.shape, settings.k, settings.rho, settings.snr, settings.lambda2)


# By name and loss.
RECIPES = {
    ("standard", "ls"): Recipe(_regression, ("rho", "snr", "amplitude")),
    ("standard", "logistic"): Recipe(_classification, ("rho", "s")),
    ("standard", "kl"): Recipe(_deconvolution, ("width", "amplitude"), copies=4),
    ("square", "logistic"): Recipe(_classification, ("rho", "s"), seeded_by_size=True, square=True),
    ("wide", "ls"): Recipe(_wide, ("rho", "snr"), seeded_by_size=True, own_box=True),
}
NAMES = tuple(dict.fromkeys(name for name, _ in RECIPES))
FIELDS = tuple(dict.fromkeys(field for recipe in RECIPES.values() for field in recipe.fields))


def losses_of(name: str) -> list[str]:
    return [loss for recipe, loss in RECIPES if recipe == name]
