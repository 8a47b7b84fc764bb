"""Whether a result was sampled from a model: by its data, and by the gradient at its draws."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import find_constants, find_observations
from pytensor.gradient import NullTypeGradError

from pymc_twostage.compat import InferenceData, group_of
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.walk import Array, substitute
from pymc_twostage.groups.posterior import Mismatch, Posterior
from pymc_twostage.report.diagnostics import POOL_ESS

LOOKS = (40, 120, 360)  # draws; a further look is taken only while there is doubt
DOUBTFUL, FOREIGN = 0.9, 2.0  # mean gradients, in their sds


def ensure_same_data(idata: InferenceData, model: pm.Model) -> None:
    """Refuse a result whose observed or constant data are not the model's."""
    ours = group_of(idata, POOL_ESS) is not None
    if ours and model.observed_RVs and not group_of(idata, "observed_data"):
        raise ValueError(
            "This idata has no observed_data, so its rows were streamed with data= and are not in "
            "the model. Pass a model that holds all the rows, and a fit of that model."
        )
    if reason := other_data(idata, model):
        raise Mismatch(reason)


def other_data(idata: InferenceData, model: pm.Model) -> str | None:
    """How the data that a result records differ from the model's, if they do."""
    observed, ours = group_of(idata, "observed_data"), find_observations(model)
    if observed and ours and not set(observed.data_vars) & set(ours):
        return f"it observes {next(iter(observed.data_vars))!r}, which the model does not"
    groups = [(observed, ours), (group_of(idata, "constant_data"), find_constants(model))]
    for group, arrays in groups:
        for name, array in arrays.items():
            if group and name in group and not _same(np.ravel(group[name]), np.ravel(array)):
                return f"its data {name!r} differ from the model's"
    return None


def _same(first: Array, second: Array) -> bool:
    return first.size == second.size and np.allclose(first, second, rtol=1e-6, equal_nan=True)


def gradient_problems(posterior: Posterior) -> list[str]:
    """Refuse draws that are far from the model's posterior, and report those that may be.

    The gradient of a log density has mean zero under that density. So this sees a changed prior,
    likelihood or predictor, none of which a result records. It needs the draws of all free
    variables, and a density that has a gradient and no walls.
    """
    joint = posterior.joint
    density = _density(posterior) if set(joint.variables) <= set(posterior.values) else None
    if density is None:
        return []
    variables = list(joint.variables.values())
    unconstrained = posterior.function(joint.env, [var.forward for var in variables])
    for count in LOOKS:
        raws = unconstrained(posterior.evenly_spaced(count))
        logps, *grads = density(raws)
        if np.isneginf(logps).mean() > 0.5:
            raise Mismatch("the model gives its draws no density")
        distances = {var.name: _distance(grad) for var, grad in zip(variables, grads, strict=True)}
        name = max(distances, key=distances.__getitem__)
        if distances[name] < DOUBTFUL:
            return []
    stretched = [
        (raw if var.discrete else 4 * raw - 3 * raw.mean(axis=0))[::4]
        for var, raw in zip(variables, raws, strict=True)
    ]
    if not np.isfinite(density(stretched)[0]).all():
        return []
    reason = f"its draws of {name!r} are {distances[name]:.1f} sds from where the model puts them"
    if distances[name] > FOREIGN:
        raise Mismatch(f"{reason}, unless the sampler failed")
    return [f"The fit may be of another model, or may not have converged: {reason}."]


@np.errstate(all="ignore")
def _distance(grad: Array) -> float:
    """The largest mean over the draws, in sds, among a variable's elements."""
    ratio = abs(grad.mean(axis=0)) / grad.std(axis=0)
    return float(np.max(ratio, where=np.isfinite(ratio), initial=0))


def _density(posterior: Posterior) -> Callable[[list[Array]], list[Array]] | None:
    """From draws of the raw values to the log densities, then the gradient in each variable."""
    joint = posterior.joint
    variables = list(joint.variables.values())
    parts = [part for term in joint.terms.values() for part in term.parts]
    total = pt.add(*(part.sum() for part in [*parts, *(var.jacobian for var in variables)]))
    [logp] = joint.env.folded(substitute([total], joint.naturals(variables)))
    real = [var.raw for var in variables if not var.discrete]
    try:
        with rewriting():
            found = dict(zip(real, pt.grad(logp, real, disconnected_inputs="ignore"), strict=True))
    except (NotImplementedError, NullTypeGradError):
        return None
    grads = [found.get(var.raw, pt.constant(0.0)) for var in variables]
    program = Interpreter([var.raw for var in variables], [logp, *grads])

    def density(raws: list[Array]) -> list[Array]:
        results = [program(*point) for point in zip(*raws, strict=True)]
        return [np.stack(column) for column in zip(*results, strict=True)]

    return density
