"""The ladder of methods: which runs first, and which takes over when one gives up.

==============  ===============================================  ========================
method          what draws the posterior                         exact
==============  ===============================================  ========================
``pools``       the paper's step on stored stage 1 draws         up to measured error
``stand-ins``   NUTS on polynomials in place of the likelihood   up to measured error
``rows``        sweeps that accept level by level by the rows    yes
``full``        NUTS on the whole model                          yes
==============  ===============================================  ========================

Each is a module with ``why_not(run)``, which gives the reason that it does not apply, and
``sample(run)``, which returns a result or raises ``Abandoned``. Every choice here follows from the
model, the data and the draws, never from a timing, so one seed gives one result.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from pymc_twostage.display import log
from pymc_twostage.errors import SplitError
from pymc_twostage.fitting import full, linear, rows, stages, stand_ins
from pymc_twostage.fitting.run import Abandoned, Learnt, Run, Trouble
from pymc_twostage.graphs.digest import runs_own_code
from pymc_twostage.report.diagnostics import Attempt
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.linked.fields import is_smooth_field
from pymc_twostage.rows.row_model import is_crossed
from pymc_twostage.thresholds import FEW_VALUES, MANY_GROUPS, SMALL_ROWS

# A linear model keeps to pools with so many rows in its median group, and fewer groups than that.
LINEAR_ROWS, LINEAR_GROUPS = 50, 300
WORK_OF_A_POOL = 1_000  # operations in the integral's gradient that cost as much as a group's pool
LINEAR_CROSSED = 64  # values of other factors, beyond which sweeps are quicker than the integral
# A pool costs as much as all sweeps over so many rows: in general, and if a sweep takes two passes.
SWEPT_ROWS, TWO_PASS_ROWS = 5, 15
TWO_PASS_GROUPS = 100  # from so many groups of SWEPT_ROWS, pools also tend to be given up
# A run with fewer draws in all was asked to be rough, so its slow mixing is told and not mended.
SHORT_RUN = 1_000
LONG_WAIT = 60  # seconds, from which a handover is announced with its estimate


class Method(Protocol):
    """A module that can draw the posterior."""

    NAME: str

    def why_not(self, run: Run) -> str | None: ...

    def sample(self, run: Run) -> Result: ...


METHODS: dict[str, Method] = {"pools": stages, "stand-ins": stand_ins, "rows": rows, "full": full}


def fit(run: Run, name: str) -> Result:
    """The result of the named method, or for ``"auto"`` of the first that does not give up."""
    if name != "auto":
        is_linear = name == linear.NAME and linear.why_not(run) is None
        return _pinned(run, linear if is_linear else METHODS[name])
    method, tried = _first(run), list[Method]()
    while True:
        tried.append(method)
        began = time.perf_counter()
        try:
            result = method.sample(replace(run, has_successor=partial(_has_successor, run, tried)))
            return replace(result, method=method.NAME, abandoned=run.abandoned)
        except Abandoned as failure:
            attempt = Attempt(method.NAME, str(failure), time.perf_counter() - began)
            learnt = failure.learnt or run.learnt
            run = replace(run, abandoned=(*run.abandoned, attempt), learnt=learnt)
            successor = _successor(run, tried, failure.trouble)
            if successor is None:
                raise _refusal(method, str(failure)) from failure
        method = successor
        _announce(run, method)


def _first(run: Run) -> Method:
    """The paper's algorithm, unless it is plain beforehand that another method serves better."""
    blueprint, first = run.blueprint, run.first
    if no_pools := stages.why_not(run):
        if no_sweeps := rows.why_not(run):
            raise SplitError(
                f'Pools cannot fit this model: {no_pools}. Nor can method="rows": {no_sweeps}.'
            )
        return rows
    wants_pools = (
        first.store is not None
        or first.executor is not None
        or first.data is not None
        or run.pool_size_given
        or blueprint.working_priors
        or not first.repair
    )
    if wants_pools:
        return stages
    if _suits_the_integral(run):
        return linear
    if _suits_sweeps(run):
        return rows

    return full if _is_small(run) and _is_intricate(run) else stages


def _successor(run: Run, tried: Sequence[Method], trouble: Trouble) -> Method | None:
    """The method that takes over from the last of ``tried``. With None, that one goes on."""

    def is_open(method: Method) -> bool:
        return method not in tried and method.why_not(run) is None

    small = _is_small(run)
    may_read_rows = run.first.repair and run.first.data is None
    if trouble is Trouble.MIXING and run.second.draws * run.second.chains < SHORT_RUN:
        return None
    if may_read_rows and is_open(linear) and (small or trouble is not Trouble.COSTLY):
        return linear

    # Stand-ins need no pool to cover the population. They rest on the same expansion, though, and
    # for a small model that is not worth the risk.
    of_pools = tried[-1] is stages and trouble in (Trouble.NARROW, Trouble.COVERAGE, Trouble.MIXING)
    if of_pools and is_open(stand_ins):
        if is_smooth_field(run.blueprint):
            return stand_ins
        if run.first.repair and not (may_read_rows and small and run.blueprint.shared):
            return stand_ins
    if may_read_rows and small and is_open(full):
        return full

    # Pools can still serve if they were passed over, or left early for stand-ins that then failed.
    left_early = list(tried) == [stages, stand_ins]
    if left_early or (tried[-1] is linear and is_open(stages)):
        return stages

    if not may_read_rows or trouble in (Trouble.NARROW, Trouble.COSTLY):
        return None
    if is_open(rows):
        return rows
    # On many rows only a wrong posterior is worth the wait. More draws mend slow mixing.
    return full if trouble is not Trouble.MIXING and is_open(full) else None


def _has_successor(
    run: Run, tried: Sequence[Method], trouble: Trouble, learnt: Learnt | None
) -> bool:
    return _successor(replace(run, learnt=learnt or run.learnt), tried, trouble) is not None


def _suits_the_integral(run: Run) -> bool:
    """Whether the model is linear, with groups so small or so many that pools cost more."""
    groups = len(run.blueprint.labels)
    suits_pools = np.median(run.blueprint.rows) >= LINEAR_ROWS and groups < LINEAR_GROUPS
    if suits_pools or linear.why_not(run):
        return False
    work, crossed = linear.cost(run)
    return work <= linear.CHEAP_WORK + WORK_OF_A_POOL * groups and crossed <= LINEAR_CROSSED


def _suits_sweeps(run: Run) -> bool:
    """Whether factors cross, or each of many groups costs less in all sweeps than its pool."""
    blueprint = run.blueprint
    if is_crossed(blueprint):
        return rows.why_not(run) is None
    size, groups = blueprint.rows.mean(), len(blueprint.labels)
    is_tiny, are_many = 0 < size <= SWEPT_ROWS, groups >= MANY_GROUPS
    if is_tiny and are_many:
        return rows.why_not(run) is None
    if (is_tiny and groups >= TWO_PASS_GROUPS) or (are_many and 0 < size <= TWO_PASS_ROWS):
        return rows.why_not(run) is None and rows.takes_two_passes(run)
    return False


def _is_small(run: Run) -> bool:
    """Whether the rows are few, and each is cheap for NUTS."""
    template = run.blueprint.blocks.template
    if template.needs_compound_step or runs_own_code([template.logp]):
        return False
    return bool(run.blueprint.rows.sum() <= SMALL_ROWS)


def _is_intricate(run: Run) -> bool:
    """Whether the two stages would take longer than NUTS does on a small model.

    An expansion in several effects for each group is slow to make, and on few rows it often fails.
    Many levels above the groups make stage 2 as hard as the whole model.
    """
    blueprint = run.blueprint
    effects, commons = blueprint.size(blueprint.pooled), blueprint.size(blueprint.commons)
    return commons > FEW_VALUES or (bool(blueprint.shared) and effects > len(blueprint.labels))


def _pinned(run: Run, method: Method) -> Result:
    if reason := method.why_not(run):
        raise _refusal(method, reason)
    try:
        return replace(method.sample(run), method=method.NAME)
    except Abandoned as failure:
        raise _refusal(method, str(failure)) from failure


def _refusal(method: Method, reason: str) -> SplitError:
    return SplitError(
        f'method="{method.NAME}" cannot fit this model: {reason}. With method="auto" and the rows '
        "in memory, another method takes over."
    )


def _announce(run: Run, method: Method) -> None:
    """One log line for a handover."""
    left = run.abandoned[-1]
    line = f'Handing over from method="{left.method}" to method="{method.NAME}": {left.reason}.'
    seconds = full.expected_seconds(run) if method is full else 0
    if seconds > LONG_WAIT:
        line += (
            f" This may take about {seconds / 60:,.0f} min. To keep the approximate result, with "
            'its warning, interrupt and pass method="pools".'
        )
    log.info(line)
