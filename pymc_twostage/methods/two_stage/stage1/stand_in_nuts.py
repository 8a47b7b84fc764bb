"""NUTS on a block of stand-ins."""

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.polynomial import PolynomialDensity, Polynomials
from pymc_twostage.methods.two_stage.stage1.exact_nuts import Chain
from pymc_twostage.samplers.framed import Frame, framed
from pymc_twostage.samplers.nutpie_chain import ChainSettings, blamed, nutpie_chain


def stand_in_chain(polynomials: Polynomials, run: ChainSettings, seed: int, maxdepth: int) -> Chain:
    """One chain of NUTS on a block's stand-ins, with draws ``[draw, coordinate, group]``.

    They are in each group's standard coordinates.
    """
    _, width, groups = polynomials.whitener.shape
    density, size = PolynomialDensity(polynomials), width * groups

    def start(rng: np.random.Generator) -> Array:
        return rng.uniform(-2, 2, size)

    header = framed(density, Frame.plain(size, groups), size)
    chain = nutpie_chain(header, start, run, size=size, maxdepth=maxdepth, seed=seed)
    diverging = blamed(chain, groups, lambda y: density(y)[0])
    return Chain(chain.draws.reshape(-1, width, groups), diverging)
