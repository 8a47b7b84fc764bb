"""``method="stand-ins"``: NUTS on all groups' stand-ins at once, for a narrow population.

The first pools say where each stand-in must hold, and carry the expansion in shared parameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from pymc_twostage.errors import as_clause, listing
from pymc_twostage.expansion.anchor import Anchor
from pymc_twostage.fitting.chains import common_frame, nuts_chains
from pymc_twostage.fitting.run import Abandoned, Learnt, Run, Trouble
from pymc_twostage.fitting.stages import GOOD_ACCURACY, first_pools, tell
from pymc_twostage.fitting.state import State, with_model
from pymc_twostage.graphs.tape import Unsupported
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import root
from pymc_twostage.pools.expansion import TableExpansion
from pymc_twostage.pools.pool import Pool
from pymc_twostage.results.result import Outcome, Result, result_of
from pymc_twostage.rewrite.linked.fields import field_of, is_smooth_field
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.stage1.nutpie_chain import FEWEST_COORDINATES
from pymc_twostage.stage2.conditional import without_gradient
from pymc_twostage.stage2.correction import anchor_offset, corrected
from pymc_twostage.stage2.sampling import Stage2Settings, Trace
from pymc_twostage.stage2.stand_in_density import joint_density
from pymc_twostage.stage2.target import INDEX
from pymc_twostage.thresholds import MOST_COORDINATES_FOR_NUTS

NAME = "stand-ins"
MAXDEPTH = 8


def why_not(run: Run) -> str | None:
    """It takes a Normal population or a field, gradients throughout, and few coordinates."""
    blueprint = run.blueprint
    if reason := why_no_pools(blueprint):
        return reason
    if not run.first.kernels:
        return "kernels=False turns stand-ins off"
    if blueprint.roles.local:
        return f"{listing(var.name for var in blueprint.roles.local)} is local to the groups"
    if any(var.discrete for var in blueprint.joint.variables.values()):
        return "the model has a discrete variable"
    if without_gradient(blueprint) or not blueprint.blocks.template.differentiable:
        return "the model has an op without a gradient"
    coordinates = blueprint.size(blueprint.pooled)
    if not FEWEST_COORDINATES <= coordinates <= MOST_COORDINATES_FOR_NUTS:
        return (
            f"the groups have {coordinates:,} values together, and it takes "
            f"{FEWEST_COORDINATES} to {MOST_COORDINATES_FOR_NUTS:,}"
        )
    return _why_not_on(run.learnt) if run.learnt else None


def _why_not_on(learnt: Learnt) -> str | None:
    """The reasons that only the first pools show."""
    fit, state = learnt.fit, learnt.state
    if not fit.stage1.smooth:
        return "a group has too many variables for a stand-in"
    if state.model is None:
        return "stage 2 could not be set up"
    normal = state.target.gaussian is not None or field_of(fit.blueprint) is not None
    if not normal or state.target.variables != fit.blueprint.pooled:
        return "the population is not one Normal or MvNormal distribution"
    if not all(pool.converged for pool in state.ordered):
        return "stage 1 did not converge in some group, which may have another mode"
    if not all(isinstance(pool.expansion, TableExpansion | None) for pool in state.ordered):
        return "some stored pools have no table of their expansion"
    return None


def sample(run: Run) -> Result:
    """The draws are checked against the true likelihood, and corrected, as an expansion is."""
    with run.progress.timing("stage 1"):
        learnt = run.learnt or first_pools(run)
        learnt = Learnt(learnt.fit, with_model(learnt.fit, learnt.state))
    if reason := _why_not_on(learnt):
        raise Abandoned(reason, Trouble.COVERAGE, learnt)
    with run.progress.timing("stage 2"):
        outcome = _on_stand_ins(learnt, run.second)
    check = outcome.correction
    reason = f"weights from the true likelihood keep only {check.accuracy:.0%} of its draws"
    if not check.sound:
        run.hand_over_if_possible(Trouble.APPROXIMATION, reason, learnt)
    elif check.applied and check.accuracy < GOOD_ACCURACY:
        run.hand_over_if_possible(Trouble.COSTLY, reason, learnt)
    result = result_of(
        run.blueprint, outcome, run.second, request=run.request, rng=run.rng, progress=run.progress
    )
    if result.problems and not is_smooth_field(run.blueprint):  # all else serves that one worse
        run.hand_over_if_possible(Trouble.MIXING, as_clause(result.problems[0]), learnt)
    tell(learnt.fit, learnt.state)
    return result


def _on_stand_ins(learnt: Learnt, settings: Stage2Settings) -> Outcome:
    """Fit the stand-ins around the pools, run NUTS on them, and compare with the rows."""
    fit, state = learnt.fit, learnt.state
    pools, target, workers = state.ordered, state.target, fit.stage1.workers
    fit.progress.phase("Fitting stand-ins", 1)
    expansions = [pool.expansion for pool in pools if isinstance(pool.expansion, TableExpansion)]
    frames = _frames(pools, list(target.tables))
    anchor = Anchor(expansions[0].anchor) if expansions else Anchor()
    coefficients = workers.polynomials(anchor, frames)
    if not np.isfinite(coefficients).all():
        raise Abandoned("no polynomial fits the likelihood of some group", learnt=learnt)
    try:
        density = joint_density(
            fit.blueprint, target, frames=frames, coefficients=coefficients, expansions=expansions
        )
        x, stats = nuts_chains(
            density,
            fit.rng.uniform(-2, 2, (settings.chains, density.length)),
            settings,
            fit.rng,
            fit.progress,
            title="Stage 2, on stand-ins",
            frame=common_frame(density, _typical(state)),
            maxdepth=MAXDEPTH,
        )
    except (Unsupported, RuntimeError) as error:  # the latter if nutpie found no starting point
        raise Abandoned(f"NUTS could not run on them ({error})", learnt=learnt) from error

    # The groups' draws become pools, and draw n of the trace points at draw n of each.
    _, values, likelihood = map(np.array, zip(*map(density.values, x), strict=True))
    drawn = [
        _with_draws(pool, list(target.tables), values[..., group], settings.chains)
        for group, pool in enumerate(pools)
    ]
    states = {
        entry.name: x[:, place].reshape(len(x), *entry.shape).astype(entry.dtype)
        for entry, place in target.continuous.places.items()
    }
    states[INDEX] = np.broadcast_to(np.arange(len(x))[:, None], (len(x), len(pools)))

    def errors(some: Trace) -> Array:
        index = some.states[INDEX]
        true = workers.true_change(drawn, index, anchor_offset(target, some), whole=True)
        return true - likelihood[index[:, 0]]

    trace, correction = corrected(target, Trace(states, stats, settings.chains), errors, fit.rng)
    return Outcome(target, pools, trace, correction, drawn)


def _typical(state: State) -> Array:
    """The common variables where the pilot run, or else the first estimate, puts them."""
    assert state.model is not None
    point = state.model.start | state.estimated
    if state.pilot is not None:
        point |= {name: np.median(draws, axis=0) for name, draws in state.pilot.states.items()}
    return state.target.continuous.pack(point)


def _with_draws(pool: Pool, names: Sequence[str], values: Array, chains: int) -> Pool:
    """The pool with ``values[draw, coordinate]`` as the draws of these variables."""
    lead, draws = (chains, len(values) // chains), {}
    for name in names:
        shape = pool.draws[name].shape[2:]
        own, values = np.split(values, [prod(shape)], axis=1)
        draws[name] = own.reshape(*lead, *shape)
    return replace(pool, draws=draws, log_prior=np.broadcast_to(0.0, lead))


def _frames(pools: Sequence[Pool], names: Sequence[str]) -> Gaussians:
    means, covariances = [], []
    for pool in pools:
        draws = np.hstack([pool.draws[name].reshape(pool.size, -1) for name in names])
        means.append(draws.mean(axis=0))
        covariances.append(np.atleast_2d(np.cov(draws.T)))
    return Gaussians(np.array(means), root(np.array(covariances)))
