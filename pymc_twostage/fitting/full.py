"""``method="full"``: NUTS on the whole model as the user wrote it. It is the last resort.

nutpie runs on a tape of the density, which needs no compiling, or on compiled code where the rows
are many. A model with discrete variables or without a gradient gets PyMC's own steps.
"""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil

import numpy as np
import pymc as pm

from pymc_twostage.fitting.chains import nuts_chains
from pymc_twostage.fitting.run import Learnt, Run
from pymc_twostage.fitting.whole_model import WholeModel
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.tape import Tape
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result

NAME = "full"

# A run on a tape costs seconds, so one that is worse than this is repeated with more care.
GOOD_R_HAT, GOOD_ESS_SHARE, GOOD_DIVERGENT = 1.02, 0.1, 0.001
MOST_RUNS, MOST_THINNING, PILOT_LENGTH = 3, 6, 150
MARGIN = 1.4  # by which a repeat aims beyond its goal, as a poor run's ESS is unsure
USUAL_ACCEPT, CAREFUL_ACCEPT = 0.85, 0.98
DRAWS_PER_COORDINATE = 8  # from which a run's covariance is good enough to whiten the next by
GRADIENTS_PER_DRAW = 40  # typical of mixed models, for the estimate of the wait


def why_not(run: Run) -> str | None:
    if run.first.data is not None:
        return "it needs all rows in memory, and data= streams them"
    if not run.abandoned and (run.first.store is not None or run.first.executor is not None):
        return "it makes no pools, so store= and executor= have no meaning"
    return None


def sample(run: Run) -> Result:
    """Chains on the whole model, each started from what an earlier attempt has learnt."""
    with run.progress.timing("sampling"):
        run.progress.phase("Preparing the whole model", 1)
        whole = WholeModel.of(run.blueprint)
        starts = [_start(run, whole, chain) for chain in range(run.second.chains)]
        found = _by_nutpie(run, whole, np.array(starts)) if whole.is_smooth else None
        values, stats = found or _by_pymc(run, whole, starts)
    return run.result(Draws(values, stats, run.second.chains, whole.joint, whole.predicted))


def expected_seconds(run: Run) -> float:
    """A rough figure for the log, from one timed pass over the rows. No choice depends on it."""
    joint, second = run.blueprint.joint, run.second
    parts = joint.env.folded([part for term in joint.terms.values() for part in term.parts])
    density = Interpreter(list(joint.env.point), parts)
    seconds = []
    for _ in range(2):  # the first pass also prepares the ops
        began = time.perf_counter()
        density(*joint.env.point.values())
        seconds.append(time.perf_counter() - began)
    gradients = GRADIENTS_PER_DRAW * (second.tune + second.draws) * second.chains
    if run.blueprint.rows.sum() < 1 / min(seconds):  # the interpreter's overhead, not the rows
        return 0.0
    return min(seconds) * gradients / min(second.cores, second.chains)


def _start(run: Run, whole: WholeModel, chain: int) -> Array:
    """A scattered point of finite density: near what is known, or else near the initial point."""
    env = run.blueprint.joint.env
    centres = [(whole.position(env.point), 1.0)]
    if run.learnt:
        centres.insert(0, (whole.position(_learnt_point(run.learnt, chain)), 0.2))
    for centre, width in centres:
        for scale in (width, width, width / 10, width / 1000, 0):
            x = centre + scale * whole.continuous * run.rng.uniform(-1, 1, len(centre))
            if np.isfinite(x).all() and np.isfinite(whole.logp(x)):
                return x
    return x


def _learnt_point(learnt: Learnt, chain: int) -> dict[Var, Array]:
    """The first estimate of the common variables, and a draw of each group's pool.

    Each chain takes its draws from another chain of stage 1. If those found different modes, the
    chains here start in them, and R-hat shows it.
    """
    blueprint, state = learnt.fit.blueprint, learnt.state
    joint = blueprint.joint
    raws = {var.raw: joint.env.point[var.raw] for var in joint.variables.values()}
    known = state.estimated
    raws |= {var.raw: known[var.raw_name] for var in blueprint.commons if var.raw_name in known}
    point = joint.point_from(raws)
    for var in blueprint.pooled if len(state.pools) == len(blueprint.labels) else ():
        dim, axis = blueprint.layout(var)
        parts = [pool.draws[var.name][chain % pool.chains, -1] for pool in state.ordered]
        by_group = np.stack(parts) if axis.is_groups else np.concatenate(parts)
        values = np.moveaxis(by_group[axis.starts[axis.owner] + axis.rank], 0, dim)
        point[var.value] = values.astype(var.value.dtype)
    return point


def _by_nutpie(
    run: Run, whole: WholeModel, starts: Array
) -> tuple[dict[str, Array], dict[str, Array]] | None:
    """Each variable's draws and the statistics. None if no sound density could be made.

    On a tape, each run is in coordinates that the draws before it suggest. A poor run is repeated,
    with smaller steps or more iterations unless new coordinates alone may mend it.
    """
    best, best_score, chains = None, -np.inf, run.second.chains
    frame, target_accept, thinning = None, max(USUAL_ACCEPT, run.first.target_accept), 1
    density = whole.density(starts)
    if isinstance(density, Tape) and whole.centred:
        whole, starts = _out_of_funnels(run, whole, density, starts)
        density = whole.density(starts)
    for runs_left in reversed(range(MOST_RUNS)):
        if density is None:
            break
        try:
            x, stats = nuts_chains(
                density,
                starts if frame is None else np.linalg.solve(frame[1].T, (starts - frame[0]).T).T,
                run.second,
                run.rng,
                run.progress,
                title="NUTS on the whole model",
                frame=frame,
                target_accept=target_accept,
                thinning=thinning,
            )
        except RuntimeError:  # nutpie found no start with a finite gradient
            break
        values = whole.values(x)
        mixed, smooth = _scores(values, stats, chains)
        if best is None or min(mixed, smooth) > best_score:
            best, best_score = (values, stats), min(mixed, smooth)
        if best_score >= 1 or not isinstance(density, Tape) or not runs_left:
            break
        whole, x = whole.adapted(x)
        starts = _last_positions(x, chains)
        had_frame, frame = frame is not None, _frame(x, density.work)
        if had_frame or frame is None:
            before = target_accept, thinning
            target_accept = max(target_accept, CAREFUL_ACCEPT) if smooth < 1 else target_accept
            if mixed < 1:
                thinning = min(ceil(MARGIN * thinning / mixed), MOST_THINNING)
            if (target_accept, thinning) == before and runs_left == 1:  # a third would be alike
                break
        density = whole.density(starts)
    return best


def _out_of_funnels(
    run: Run, whole: WholeModel, density: Tape, starts: Array
) -> tuple[WholeModel, Array]:
    """The model in coordinates that short chains suggest, and those chains' last positions."""
    pilot = replace(run.second, tune=PILOT_LENGTH, draws=PILOT_LENGTH)
    try:
        x, _ = nuts_chains(
            density, starts, pilot, run.rng, run.progress, title="A short pilot run", maxdepth=6
        )
    except RuntimeError:  # no start has a finite gradient, as the run itself will find
        return whole, starts
    whole, x = whole.adapted(x)
    return whole, _last_positions(x, len(starts))


def _last_positions(x: Array, chains: int) -> Array:
    """A new run goes on from these, so that any other mode stays in view."""
    return x.reshape(chains, -1, x.shape[1])[:, -1]


def _frame(x: Array, work: float) -> tuple[Array, Array] | None:
    """The mean of the draws, and the upper Cholesky factor of their covariance.

    There is none if the draws are too few, or a product with it would exceed a gradient's ``work``.
    """
    size = x.shape[1]
    if len(x) < DRAWS_PER_COORDINATE * size or size**2 > work or not np.isfinite(x).all():
        return None
    covariance = np.atleast_2d(np.cov(x.T))
    ridge = np.diag(1e-3 * np.diag(covariance) + 1e-12)
    return x.mean(axis=0), np.linalg.cholesky(covariance + ridge).T


def _scores(values: dict[str, Array], stats: dict[str, Array], chains: int) -> tuple[float, float]:
    """How far a run meets its aims in mixing and in divergences. From 1 on it meets them."""
    count = len(stats["diverging"])
    figures = [mixing(draws.reshape(chains, count // chains, -1)) for draws in values.values()]
    r_hat, ess = (np.concatenate(parts) for parts in zip(*figures, strict=True))
    smooth = GOOD_DIVERGENT / max(stats["diverging"].mean(), 1e-9)
    if np.isnan(ess).all():  # too few draws to judge
        return 1.0, smooth
    agreement = (GOOD_R_HAT - 1 + 16 / count) / max(np.nanmax(r_hat) - 1, 1e-9)
    return max(min(agreement, np.nanmin(ess) / (GOOD_ESS_SHARE * count)), 1e-9), smooth


def _by_pymc(
    run: Run, whole: WholeModel, starts: list[Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The same from the step methods that ``pm.sample`` chooses."""
    second, names = run.second, list(whole.joint.variables)
    at_starts = whole.values(np.array(starts))
    run.progress.phase("PyMC on the whole model", second.chains * (second.tune + second.draws))
    with _pymc_silenced():
        idata = pm.sample(
            second.draws,
            tune=second.tune,
            chains=second.chains,
            cores=min(second.cores, second.chains),
            mp_ctx=second.mp_ctx,
            model=run.blueprint.model,
            initvals=[{name: at_starts[name][n] for name in names} for n in range(second.chains)],
            nuts_sampler="pymc",
            init="adapt_diag",
            var_names=names,
            random_seed=run.rng,
            callback=lambda **_: run.progress.advance(1),
            progressbar=False,
            compute_convergence_checks=False,
        )
    lead = second.chains, second.draws
    if idata.posterior[names[0]].shape[:2] != lead:  # pm.sample swallows Ctrl-C
        raise KeyboardInterrupt
    count = second.chains * second.draws
    values = {
        name: idata.posterior[name].values.reshape(count, *idata.posterior[name].shape[2:])
        for name in names
    }
    stats = {
        str(name): array.values.ravel()
        for name, array in idata.sample_stats.data_vars.items()
        if array.shape == lead
    }
    if "lp" not in stats:  # only NUTS reports it
        stats["lp"] = whole.logp_at_each(values)
    return values, {"diverging": np.zeros(count, bool)} | stats


@contextmanager
def _pymc_silenced() -> Iterator[None]:
    """Its log would run through our progress bar, and we make its checks ourselves."""
    logger = logging.getLogger("pymc.sampling.mcmc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork|Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)
