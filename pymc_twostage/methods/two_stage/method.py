"""``method="pools"``: the paper's two stages, from a blueprint to a result."""

import gc
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_twostage.errors import DeadEnd, as_clause, listing
from pymc_twostage.methods.run import Run
from pymc_twostage.methods.two_stage import rounds, stand_ins
from pymc_twostage.methods.two_stage.first_round import first_round
from pymc_twostage.methods.two_stage.outcome import Outcome, result_of
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.prior_choice import may_collapse
from pymc_twostage.methods.two_stage.stage2.conjugate import find_rules
from pymc_twostage.methods.two_stage.stage2.correction import (
    Correction,
    corrected,
    expansion_errors,
)
from pymc_twostage.methods.two_stage.stage2.model import stage2_model
from pymc_twostage.methods.two_stage.stage2.sampling import run_chains
from pymc_twostage.methods.two_stage.state import (
    Fit,
    State,
    tell,
    true_change,
    with_model,
    with_pilot,
    with_pools,
)
from pymc_twostage.report.problems import is_about_chains
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.fields import is_smooth_field
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.rewrite.refusals import LinkError
from pymc_twostage.runtime.display import Progress, log
from pymc_twostage.samplers.settings import Stage1Settings, Stage2Settings

DEAD_ENDS = (DeadEnd, LinkError, np.linalg.LinAlgError)
PATIENT_MOVES = 2  # of the anchor; each samples all groups again, and more seldom help
NARROW = "stage 1 shows a population that may be too narrow for stored draws to cover"


def why_not(run: Run[Blueprint]) -> str | None:
    """The reason that the method does not apply, if there is one."""
    return why_no_pools(run.blueprint)


def sample(run: Run[Blueprint]) -> Result:
    """Make pools, mend them until they cover the posterior, and run stage 2 on them.

    Without a fallback the work goes on through any trouble, and what is still wrong at the end is
    in the result's problems.
    """
    try:
        return _both_stages(run)
    except DEAD_ENDS as error:
        run.fail_if_possible(as_clause(error))
        raise


def _both_stages(run: Run[Blueprint]) -> Result:
    with run.progress.timing("stage 1"):
        fit = Fit.of(run.blueprint, run.first, run.rng, run.progress)
        state = first_round(fit)
        if is_narrow := _is_narrow(fit, state):
            state = with_model(fit, state)
        if not (is_narrow and _may_stand_in(run, fit, state)):
            state, is_narrow = _mended(fit, state, run)
        state = with_model(fit, state)
    if is_narrow and _may_stand_in(run, fit, state):
        return _on_stand_ins(run, fit, state)

    outcome = _on_pools(fit, state, run.second, run.rng)
    if not outcome.correction.sound:
        run.fail_if_possible(_poor_expansion(fit, outcome.correction))
    result = result_of(
        run.blueprint, outcome, run.second, request=run.request, rng=run.rng, progress=run.progress
    )
    for problem in sorted(result.problems, key=is_about_chains):
        run.fail_if_possible(as_clause(problem), is_only_slow=is_about_chains(problem))
    is_mendable = bool(result.problems) and outcome.correction.sound  # they share the expansion
    if is_mendable and not run.has_fallback and _may_stand_in(run, fit, state):
        return _on_stand_ins(run, fit, state)
    tell(fit, state)
    return result


def _on_stand_ins(run: Run[Blueprint], fit: Fit, state: State) -> Result:
    log.info(f'Going on with method="stand-ins", as {NARROW}.')
    return replace(stand_ins.from_pools(run, fit, state), reason=NARROW)


def _may_stand_in(run: Run[Blueprint], fit: Fit, state: State) -> bool:
    """Whether stage 2 may leave the stored draws for the groups' stand-ins."""
    is_allowed = run.is_auto and (run.first.repair or is_smooth_field(run.blueprint))
    return is_allowed and not (stand_ins.why_not(run) or stand_ins.why_not_on(fit, state))


def stage1_alone(
    blueprint: Blueprint, settings: Stage1Settings, *, rng: np.random.Generator, progress: Progress
) -> list[Pool]:
    """The pools, with the accuracy of their expansion for a stage 2 that will have no rows."""
    fit = Fit.of(blueprint, settings, rng, progress)
    state, _ = _mended(fit, first_round(fit), None)
    tell(fit, state)
    if not blueprint.shared:
        return state.ordered
    state = with_pilot(fit, replace(state, pilot=None) if state.unjudged else state)
    accuracy = float(_pilot_correction(fit, state).accuracy)
    return [replace(pool, record=replace(pool.record, accuracy=accuracy)) for pool in state.ordered]


def stage2_alone(
    blueprint: Blueprint,
    pools: Sequence[Pool],
    settings: Stage2Settings,
    *,
    request: Request,
    rng: np.random.Generator,
    progress: Progress,
) -> Result:
    """Without the rows, an expansion is only as sure as stage 1 found it."""
    with progress.timing("stage 2"):
        progress.phase("Preparing stage 2", 1)
        model = stage2_model(blueprint, find_rules(blueprint), pools, deterministics=False)
        trace = run_chains(blueprint, model, {}, settings, rng, progress)
    outcome = Outcome(model.target, pools, trace, Correction(pools[0].record.accuracy))
    return result_of(blueprint, outcome, settings, request=request, rng=rng, progress=progress)


def _is_narrow(fit: Fit, state: State) -> bool:
    """Whether it is plain, before any pilot run, that pools may not cover the population."""
    if fit.blueprint.population.linked:
        return is_smooth_field(fit.blueprint)
    return bool(state.estimate and state.estimate.is_finite and may_collapse(state.estimate))


def _mended(fit: Fit, state: State, run: Run[Blueprint] | None) -> tuple[State, bool]:
    """Sample again what pilot runs find wanting, and say if that was left to the stand-ins."""
    if not (fit.settings.repair or fit.blueprint.shared):
        return state, False
    while state.rounds < rounds.MOST_ROUNDS:
        state = with_pilot(fit, state)
        review = rounds.reviewed(fit, state)
        if run and review.step is not None and state.anchor_moves >= PATIENT_MOVES:
            run.fail_if_possible("the anchor of the shared parameters does not settle")
        if run and review.hopeless and _may_stand_in(run, fit, state):
            return state, True
        if not review.tasks:
            break
        state = rounds.cleared_for(fit, state, review)
        gc.collect()  # a PyMC model is a cycle, and the old one holds a record of every draw
        state = with_pools(fit, state, review.tasks, "Stage 1, again")
    return state, False


def _pilot_correction(fit: Fit, state: State) -> Correction:
    assert state.pilot is not None
    errors = partial(expansion_errors, state.target, true_change(fit, state))
    return corrected(state.target, state.pilot, errors, fit.rng)[1]


def _poor_expansion(fit: Fit, check: Correction) -> str:
    names = listing(var.name for var in fit.blueprint.roles.shared)
    return (
        f"the approximation in the shared {names} is poor (weights from the true likelihood keep "
        f"{check.accuracy:.0%} of the draws)"
    )


def _on_pools(
    fit: Fit, state: State, settings: Stage2Settings, rng: np.random.Generator
) -> Outcome:
    """The chains, checked against the rows and corrected if there are shared parameters."""
    assert state.model is not None
    with fit.progress.timing("stage 2"):
        trace = run_chains(fit.blueprint, state.model, state.estimated, settings, rng, fit.progress)
        correction = Correction(accuracy=1.0)
        if fit.blueprint.shared:
            errors = partial(expansion_errors, state.target, true_change(fit, state))
            trace, correction = corrected(state.target, trace, errors, rng)
    return Outcome(state.target, state.ordered, trace, correction)
