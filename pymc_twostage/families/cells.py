"""What the cheap forms of a likelihood have in common.

A cell is a set of rows whose parameters are equal, except that the predictor may be linear in
covariates. A form gets the cells' parameters and returns each cell's log-likelihood. It asks
for what it needs of the data through ``Cells.statistic``, which is computed once per block.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.template import BlockData, BlockTerm, Template


@dataclass
class Rows:
    """A block's rows, sorted by cell. ``x`` is ``[covariate, row]`` and centred in each cell."""

    y: Array
    trials: Array
    x: Array
    bounds: Array

    @cached_property
    def count(self) -> Array:
        """The number of rows in each cell."""
        return np.diff(self.bounds)

    def total(self, values: Array) -> Array:
        """The sums ``[..., cell]`` of ``values[..., row]``."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1, dtype=float)

    def centred(self, values: Array) -> tuple[Array, Array]:
        """The means ``[..., cell]`` of ``values[..., row]``, and the values less those means."""
        mean = self.total(values) / self.count
        return mean, values - np.repeat(mean, self.count, axis=-1)


@dataclass
class Cells:
    """The parameters of all cells, and the statistics of the rows that a form has asked for.

    ``coef[cell, 1 + covariate]`` is the predictor at each cell's mean covariates, then its slopes.
    Each of the ``others`` is a further parameter, as ``[cell]``.
    """

    coef: Var
    others: list[Var]
    covariates: bool
    statistics: dict[Var, Callable[[Rows], Array]] = field(default_factory=dict)

    def statistic(
        self, compute: Callable[[Rows], Array], like: Callable[[], Var] = pt.dvector
    ) -> Var:
        """A new input of the graph, whose value ``compute`` will give from a block's rows."""
        var = like()
        self.statistics[var] = compute
        return var

    def filled(self, rows: Rows) -> BlockData:
        """The value of each statistic that has been asked for, on these rows."""
        return {var: compute(rows) for var, compute in self.statistics.items()}

    @cached_property
    def count(self) -> Var:
        """The statistic that is the number of rows in each cell."""
        return self.statistic(lambda rows: rows.count)

    @cached_property
    def total(self) -> Var:
        """The statistic that is the sum of each cell's outcomes."""
        return self.statistic(lambda rows: rows.total(rows.y))


class Form(NamedTuple):
    """One way to read a likelihood. A ``linear`` one allows covariates in its predictor.

    ``logp`` is None if it has no sufficient statistics, so that only a pass over the rows can use
    it.
    """

    predictor: Var
    others: list[Var]
    logp: Callable[[Cells], Var] | None
    linear: bool
    trials: Var = 1


class Cheap(ABC):
    """A likelihood term in terms of sufficient statistics, equal to it up to a constant.

    ``logp`` is a graph of ``[group]``, and ``prepare`` computes the statistics from a block's data.
    ``owners`` gives each cell's group.
    """

    def __init__(
        self, template: Template, term: BlockTerm, form: Form, cells: Cells, owners: Var
    ) -> None:
        assert form.logp is not None
        self.term, self.form, self.cells = term, form, cells
        self.logp = pt.zeros(template.size, "float64")[owners].inc(form.logp(cells))

    def outcomes(self, data: BlockData) -> tuple[Array, Array]:
        """The observed values, and the number of trials for each."""
        y, trials = evaluate([self.term.value, pt.as_tensor(self.form.trials)], data)
        return y, np.broadcast_to(trials, y.shape)

    @abstractmethod
    def prepare(self, data: BlockData) -> BlockData:
        """The values of the inputs that ``logp`` has beyond the template's."""
