"""``method="pools"``: the paper's two stages, from a blueprint to a result."""

import gc
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.errors import DeadEnd, as_clause, listing
from pymc_twostage.fitting import rounds
from pymc_twostage.fitting.first_round import first_round
from pymc_twostage.fitting.prior_choice import may_collapse
from pymc_twostage.fitting.run import Learnt, Run, Trouble
from pymc_twostage.fitting.state import Fit, State, true_change, with_model, with_pilot, with_pools
from pymc_twostage.pools.pool import Pool
from pymc_twostage.report.problems import is_about_chains
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Outcome, Result, result_of
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.fields import is_smooth_field
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.rewrite.refusals import LinkError
from pymc_twostage.stage1.settings import Stage1Settings
from pymc_twostage.stage2.conjugate import find_rules
from pymc_twostage.stage2.correction import Correction, corrected, expansion_errors
from pymc_twostage.stage2.model import stage2_model
from pymc_twostage.stage2.sampling import Stage2Settings, run_chains
from pymc_twostage.thresholds import SMALL_ROWS

NAME = "pools"
DEAD_ENDS = (DeadEnd, LinkError, np.linalg.LinAlgError)
GOOD_ACCURACY = 0.7  # of the expansion in a pilot run; below it, the correction is noisy
PATIENT_MOVES = 2  # of the anchor; each samples all groups again, and more seldom help
NARROW = "the population may be too narrow for pools to cover"


def why_not(run: Run) -> str | None:
    return why_no_pools(run.blueprint)


def sample(run: Run) -> Result:
    """Make pools, mend them until they cover the posterior, and run stage 2 on them.

    At each sign of trouble the fit goes to another method, if one will take it. If none does, the
    work goes on, and what is still wrong at the end is in the result's problems.
    """
    with run.progress.timing("stage 1"):
        try:
            learnt = run.learnt or first_pools(run)
        except DEAD_ENDS as error:
            run.hand_over_if_possible(Trouble.COVERAGE, as_clause(error), None)
            raise
    try:
        return _from_first_pools(run, learnt)
    except DEAD_ENDS as error:
        run.hand_over_if_possible(Trouble.COVERAGE, as_clause(error), learnt)
        raise


def first_pools(run: Run) -> Learnt:
    fit = Fit.of(run.blueprint, run.first, run.rng, run.progress)
    return Learnt(fit, first_round(fit))


def _from_first_pools(run: Run, learnt: Learnt) -> Result:
    fit, state = learnt.fit, learnt.state

    def in_trouble(trouble: Trouble, reason: str, state: State) -> None:
        run.hand_over_if_possible(trouble, reason, Learnt(fit, state))

    with run.progress.timing("stage 1"):
        if _is_narrow(fit, state):
            state = with_model(fit, state)
            in_trouble(Trouble.NARROW, NARROW, state)
        state = with_model(fit, _mended(fit, state, in_trouble))
    outcome = _on_pools(fit, state, run.second, run.rng)
    if not outcome.correction.sound:
        in_trouble(Trouble.APPROXIMATION, _poor_expansion(fit, outcome.correction), state)
    result = result_of(
        run.blueprint, outcome, run.second, request=run.request, rng=run.rng, progress=run.progress
    )
    if of_pools := [problem for problem in result.problems if not is_about_chains(problem)]:
        in_trouble(Trouble.COVERAGE, as_clause(of_pools[0]), state)
    elif result.problems:
        in_trouble(Trouble.MIXING, as_clause(result.problems[0]), state)
    tell(fit, state)
    return result


def stage1_alone(
    blueprint: Blueprint, settings: Stage1Settings, *, rng: np.random.Generator, progress: Progress
) -> list[Pool]:
    """The pools, with the accuracy of their expansion for a stage 2 that will have no rows."""
    fit = Fit.of(blueprint, settings, rng, progress)
    state = _mended(fit, first_round(fit), lambda *_: None)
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


def _mended(fit: Fit, state: State, in_trouble: Callable[[Trouble, str, State], None]) -> State:
    """Sample again what pilot runs find wanting. ``in_trouble`` may end that by raising."""
    if not (fit.settings.repair or fit.blueprint.shared):
        return state
    while state.rounds < rounds.MOST_ROUNDS:
        state = with_pilot(fit, state)
        review = rounds.reviewed(fit, state)
        if fit.blueprint.shared and state.target.rows <= SMALL_ROWS and not state.unjudged:
            check = _pilot_correction(fit, state)
            if check.accuracy < GOOD_ACCURACY:
                in_trouble(Trouble.COSTLY, _poor_expansion(fit, check), state)
        if review.step is not None and state.anchor_moves >= PATIENT_MOVES:
            reason = "the anchor of the shared parameters does not settle"
            in_trouble(Trouble.APPROXIMATION, reason, state)
        if review.hopeless:
            in_trouble(Trouble.NARROW, NARROW, state)
        if not review.tasks:
            break
        state = rounds.cleared_for(fit, state, review)
        gc.collect()  # a PyMC model is a cycle, and the old one holds a record of every draw
        state = with_pools(fit, state, review.tasks, "Stage 1, again")
    return state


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


def tell(fit: Fit, state: State) -> None:
    """Say which groups did not simply get one flat pool."""
    count, note = len(fit.groups), fit.progress.note

    def names(groups: Collection[int]) -> str:
        return listing(fit.blueprint.labels[group] for group in sorted(groups))

    if state.weak:
        note(
            f"Gave {len(state.weak):,} of {count:,} groups a proper working prior, as their rows "
            f"say too little for a flat one: {names(state.weak)}."
        )
    if state.repaired:
        note(
            f"Sampled {len(state.repaired):,} of {count:,} groups again, with a proper working "
            f"prior or more draws: {names(state.repaired)}. See pts.diagnose."
        )
    if fit.stage1.keeper.store:
        which = f": {names(state.sampled)}." if state.sampled else "."
        note(
            f"Reused {count - len(state.sampled):,} of {count:,} pools from the store, and sampled "
            f"{len(state.sampled):,}{which}"
        )
