"""``method="stand-ins"``: NUTS on all groups' stand-ins at once, for a narrow population.

The first pools say where each stand-in must hold, and carry the expansion in shared parameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.errors import as_clause, listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.nuts.sampling import NoDensity, transported_chains
from pymc_twostage.methods.run import Failure, Run
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.first_round import first_round
from pymc_twostage.methods.two_stage.outcome import Outcome, result_of
from pymc_twostage.methods.two_stage.pools.expansion import TableExpansion
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.conditional import without_gradient
from pymc_twostage.methods.two_stage.stage2.correction import anchor_offset, corrected
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.stand_in_joint import stand_in_joint
from pymc_twostage.methods.two_stage.stage2.target import INDEX
from pymc_twostage.methods.two_stage.state import Fit, State, tell, with_model
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import root
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.fields import field_of
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.samplers.nutpie_chain import FEWEST_COORDINATES
from pymc_twostage.samplers.settings import Stage2Settings
from pymc_twostage.thresholds import MOST_COORDINATES_FOR_NUTS


def why_not(run: Run[Blueprint]) -> str | None:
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
    return None


def why_not_on(fit: Fit, state: State) -> str | None:
    """The reasons that only the first pools show."""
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


def sample(run: Run[Blueprint]) -> Result:
    """Make the first pools, and go on from them."""
    with run.progress.timing("stage 1"):
        fit = Fit.of(run.blueprint, run.first, run.rng, run.progress)
        state = with_model(fit, first_round(fit))
    if reason := why_not_on(fit, state):
        raise Failure(reason)
    return from_pools(run, fit, state)


def from_pools(run: Run[Blueprint], fit: Fit, state: State) -> Result:
    """The draws are checked against the true likelihood, and corrected, as an expansion is."""
    with run.progress.timing("stage 2"), without_c_compiler():
        outcome, tune = _on_stand_ins(fit, state, run.second)
    if not (check := outcome.correction).sound:
        run.fail_if_possible(
            f"weights from the true likelihood keep only {check.accuracy:.0%} of the draws on "
            "stand-ins"
        )
    result = result_of(
        run.blueprint, outcome, run.second, request=run.request, rng=run.rng, progress=run.progress
    )
    if result.problems:
        run.fail_if_possible(as_clause(result.problems[0]), is_only_slow=True)
    tell(fit, state)
    return replace(result, method="stand-ins", tune=tune)


def _on_stand_ins(fit: Fit, state: State, settings: Stage2Settings) -> tuple[Outcome, int]:
    """Fit the stand-ins around the pools, run NUTS on them, and compare with the rows.

    It also returns the number of tuning steps.
    """
    pools, target, workers = state.ordered, state.target, fit.stage1.workers
    fit.progress.phase("Fitting stand-ins", 1)
    expansions = [pool.expansion for pool in pools if isinstance(pool.expansion, TableExpansion)]
    regions = _regions(pools, list(target.tables))
    anchor = Anchor(expansions[0].anchor) if expansions else Anchor()
    coefficients = workers.polynomials(anchor, regions)
    if not np.isfinite(coefficients).all():
        raise Failure("no polynomial fits the likelihood of some group")
    model = stand_in_joint(
        fit.blueprint, target, regions=regions, coefficients=coefficients, expansions=expansions
    )
    try:
        whole, (x, stats, tune) = transported_chains(
            model.joint, settings, fit.rng, fit.progress, "Stage 2, on stand-ins", _typical(state)
        )
    except NoDensity as reason:
        raise Failure(f"NUTS could not run on stand-ins, as {reason}") from reason
    graphs = [model.stored, model.likelihood, model.log_jacobian + whole.log_jacobian]
    values, likelihood, log_jacobian, *raws = whole.computed([*graphs, *target.raws], x)
    stats["lp"] -= log_jacobian

    # The groups' draws become pools, and draw n of the trace points at draw n of each.
    drawn = [
        _with_draws(pool, list(target.tables), values[..., group], settings.chains)
        for group, pool in enumerate(pools)
    ]
    states = {var.raw_name: raw for var, raw in zip(target.commons, raws, strict=True)}
    states[INDEX] = np.broadcast_to(np.arange(len(x))[:, None], (len(x), len(pools)))

    def errors(some: Trace) -> Array:
        index = some.states[INDEX]
        true = workers.true_change(drawn, index, anchor_offset(target, some), whole=True)
        return true - likelihood[index[:, 0]]

    trace, correction = corrected(target, Trace(states, stats, settings.chains), errors, fit.rng)
    return Outcome(target, pools, trace, correction, drawn), tune


def _typical(state: State) -> dict[str, Array]:
    """The common variables where the pilot run, or else the first estimate, puts them."""
    assert state.model is not None
    point = {**state.model.start, **state.estimated}
    if state.pilot is not None:
        point |= {name: np.median(draws, axis=0) for name, draws in state.pilot.states.items()}
    return point


def _with_draws(pool: Pool, names: Sequence[str], values: Array, chains: int) -> Pool:
    """The pool with ``values[draw, coordinate]`` as the draws of these variables."""
    lead, draws = (chains, len(values) // chains), {}
    for name in names:
        shape = pool.draws[name].shape[2:]
        own, values = np.split(values, [prod(shape)], axis=1)
        draws[name] = own.reshape(*lead, *shape)
    return replace(pool, draws=draws, log_prior=np.broadcast_to(0.0, lead))


def _regions(pools: Sequence[Pool], names: Sequence[str]) -> Gaussians:
    means, covariances = [], []
    for pool in pools:
        draws = np.hstack([pool.draws[name].reshape(pool.size, -1) for name in names])
        means.append(draws.mean(axis=0))
        covariances.append(np.atleast_2d(np.cov(draws.T)))
    return Gaussians(np.array(means), root(np.array(covariances)))
