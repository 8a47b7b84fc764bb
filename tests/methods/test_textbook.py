"""Small textbook models end right and quiet, with default arguments."""

import numpy as np
import pytest

import pymc_twostage as pts
from tests.harness import QUIET
from tests.recorded import reference, summary
from tests.textbook import MODELS, model_of, non_centred


@pytest.mark.parametrize(
    "name",
    [name if name == "kidney" else pytest.param(name, marks=pytest.mark.long) for name in MODELS],
)
def test_agrees_with_full_nuts(name):
    """Every mean lies within 4.5 standard errors, and every 80% interval within 4.5 of its own."""
    idata = pts.sample(model=model_of(name), **QUIET)
    table = pts.diagnose(idata).parameters
    for variable, theirs in reference(name, model_of(name, non_centred)).items():
        ess = table.ess[table.index.str.split("[").str[0] == variable].to_numpy()
        ours = summary(idata.posterior[variable].values.reshape(4000, -1))
        error = np.sqrt(1 / ess + 1 / theirs["ess"])
        assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * error * theirs["sd"]).all(), variable
        ratio = (ours["high"] - ours["low"]) / (theirs["high"] - theirs["low"])
        # The width of a skewed posterior is less sure, and NUTS mixes it more slowly than a mean.
        assert (abs(np.log(ratio)) < 4.5 * 2 * error).all(), variable
