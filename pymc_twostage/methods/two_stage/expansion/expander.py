"""The passes over a block's rows that only a model with shared parameters needs."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor, Differencing
from pymc_twostage.methods.two_stage.expansion.by_draw import draw_expansion
from pymc_twostage.methods.two_stage.expansion.by_table import table_expansions
from pymc_twostage.methods.two_stage.expansion.derivatives import Derivatives
from pymc_twostage.methods.two_stage.expansion.predictors import Predictors
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.methods.two_stage.pools.expansion import Expansion
from pymc_twostage.rewrite.blueprint import Blueprint, SlicedModel
from pymc_twostage.samplers.priors import Priors, WorkingPrior
from pymc_twostage.thresholds import FEW_SCALARS

MOST_COLUMNS = 40  # each takes passes of its own, and their pairs take memory


class Expander:
    """Expands each group's log-likelihood in the shared scalars, for any block of groups.

    It holds the graphs that this needs and no data, so it can be sent to a worker.
    """

    def __init__(self, blueprint: Blueprint, sliced: SlicedModel, density: Density) -> None:
        self.logarithms, self.predictors = blueprint.logarithms, None
        if density.loops or (not density.passes_rows and blueprint.shared_size <= FEW_SCALARS):
            return
        # Scales and cutpoints seldom enter one predictor alone.
        direct = [
            placeholder
            for placeholder, parameter in zip(sliced.template.shared, blueprint.shared, strict=True)
            if blueprint.joint.variables[parameter.name].transform
            and prod(placeholder.type.shape) <= FEW_SCALARS
        ]
        self.predictors = Predictors(density, sliced, direct)

    def derivatives(self, block: BlockDensity, anchor: Anchor) -> Derivatives:
        """The derivatives of a block's log-likelihoods in the shared scalars, at the anchor."""
        return Derivatives(block, self.predictors, anchor)

    def cheapest_differencing(self, block: BlockDensity, anchor: Anchor) -> Differencing:
        """The cheapest way to take those derivatives that a test on this block shows valid."""
        rng = np.random.default_rng(0)
        points = block.by_group(block.start) + rng.uniform(-0.1, 0.1, block.places.shape)
        for differencing in (Differencing.WHOLE, Differencing.SLICED) if self.predictors else ():
            derivatives = self.derivatives(block, replace(anchor, differencing=differencing))
            if len(derivatives.columns) <= MOST_COLUMNS and derivatives.columns_are_apart(
                points, rng
            ):
                return differencing
        return Differencing.DIRECT

    def expansions(
        self,
        block: BlockDensity,
        x: Array,
        *,
        alone: Sequence[BlockDensity],
        population: Sequence[WorkingPrior | None],
        anchor: Anchor,
        rng: np.random.Generator,
    ) -> Sequence[Expansion]:
        """What each group's pool keeps of its log-likelihood in the shared scalars.

        The draws are ``x[chain, draw, place]``. ``alone`` has each group as a block of its own, and
        ``population`` its prior as far as that is known.
        """
        if block.density.coordinates is None:
            anchors = np.broadcast_to(anchor.values, (*x.shape[:2], len(anchor)))
            x = np.concatenate([x, anchors], axis=-1)
            return [draw_expansion(own, block.member(x, n)) for n, own in enumerate(alone)]
        return table_expansions(
            self.derivatives(block, anchor),
            x[..., block.places],
            Priors.of(population, block.split.shape[1]),
            logarithms=self.logarithms,
            rng=rng,
        )
