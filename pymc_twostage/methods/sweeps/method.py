"""``method="rows"``: exact sweeps that update each factor in one pass over the rows.

It is for crossed factors, whose rows no summary can replace. docs/method.md has the mathematics.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pymc_twostage.errors import as_clause, listing, warn
from pymc_twostage.methods.run import Failure, Run
from pymc_twostage.methods.sweeps.chain import ACCEPT, LOGP, Chain
from pymc_twostage.methods.sweeps.draws import draws_of, read
from pymc_twostage.methods.sweeps.hamiltonian import USUAL
from pymc_twostage.methods.sweeps.row_model import RowModel, row_model, start_at, wrong_terms
from pymc_twostage.numerics.agreement import spaced
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report.problems import APART
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.side_by_side import Report, side_by_side

TUNE = 200  # chains start near the mode, and most of their geometry is measured, not learnt
# The ESS as a share of the draws: below the first there are more sweeps, which aim at the second.
ENOUGH, AIM = 0.12, 0.15
MOST_SWEEPS, MOST_GROWTH = 16, 4  # for a draw, in all and from one round to the next
LAST_GROWTH = 3  # when only the result's own check of every level has found a slow one
COSTLY_SWEEPS = 6  # for a draw, beyond which NUTS in transported coordinates needs fewer passes
SLOW_LEVELS = 0.02  # the share of the watched levels that may be slower, as their ESS is noisy
FEWEST_DRAWS = 100  # in a chain, for its ESS to say anything
FIRST_LOOK = 250  # draws in a chain, which show whether it is far too slow
ADVICE = (
    "The sampler made {} sweeps for each draw. Sweeps move one factor at a time, and NUTS all at "
    'once, so method="full" may mix where they do not.'
)


def why_not(run: Run[Blueprint]) -> str | None:
    """The reason that the method does not apply, if there is one."""
    model = row_model(run.blueprint, run.first.kernels)
    return model if isinstance(model, str) else None


def sample(run: Run[Blueprint]) -> Result:
    """Chains with as many sweeps for each draw as the slowest variables need."""
    model = row_model(run.blueprint, run.first.kernels)
    if isinstance(model, str):
        raise Failure(model)
    tune = TUNE if run.second.default_tune else run.second.tune
    with TemporaryDirectory(prefix="twostage-") as folder:
        chains, sweeps = _started(run, model, Path(folder)), 1
        with run.progress.timing("sampling"):
            run.progress.phase("Sweeping the rows", len(chains) * (tune + run.second.draws))
            _side_by_side(run, [chain.tune(tune) for chain in chains])
        while True:
            with run.progress.timing("sampling"):
                sweeps = _sweep_until_mixed(run, chains, sweeps)
            if wrong := _wrong_terms(run, model, chains):
                if not run.first.kernels:
                    raise Failure(f"its density of {listing(wrong)} is not the model's own")
                return sample(replace(run, first=replace(run.first, kernels=False)))
            result = _result(run, model, chains, sweeps)
            growth = min(LAST_GROWTH, MOST_SWEEPS // sweeps)
            if not result.problems or growth == 1 or _is_in_vain(chains):
                break
            sweeps = _thin(run, chains, sweeps, growth)  # for a slow level that was not watched
            del result
    if result.problems:
        run.fail_if_possible(as_clause(result.problems[0]), is_only_slow=True)
        if sweeps > 1:
            result.problems.append(ADVICE.format(sweeps))
    if run.second.max_treedepth is not None:
        warn('max_treedepth has no effect on method="rows", which builds no trees.')
    return replace(result, tune=tune)


def _started(run: Run[Blueprint], model: RowModel, folder: Path) -> list[Chain]:
    second, options = run.second, USUAL
    if second.target_accept is not None:
        options = options._replace(target_accept=float(second.target_accept))
    starts = [start_at(run.blueprint, model, given) if given else None for given in second.starts]
    jobs = zip(run.rng.spawn(second.chains), starts or [None] * second.chains, strict=True)
    return [
        Chain(model.density, rng, start, options, folder / str(n))
        for n, (rng, start) in enumerate(jobs)
    ]


def _sweep_until_mixed(run: Run[Blueprint], chains: Sequence[Chain], sweeps: int) -> int:
    """Fill the chains, with at least so many sweeps for a draw. It returns the final number."""
    draws = run.second.draws
    while True:
        for wanted in (min(FIRST_LOOK, draws), draws):
            _side_by_side(run, [chain.extend(wanted, sweeps) for chain in chains])
            needed = _wanted_growth(chains)
            if needed > MOST_GROWTH:
                break
        if needed > 1 and sweeps * needed > COSTLY_SWEEPS:
            run.fail_if_possible("the sweeps mix slowly", is_only_slow=True)
        growth = min(needed, MOST_GROWTH, MOST_SWEEPS // sweeps)
        if growth == 1 or (sweeps > 1 and _is_in_vain(chains)):
            _side_by_side(run, [chain.extend(draws, sweeps) for chain in chains])
            return sweeps
        if needed > MOST_GROWTH:  # chains this slow may not have arrived, so no draw counts
            for chain in chains:
                chain.thin(slice(0))
        sweeps = _thin(run, chains, sweeps, growth)


def _thin(run: Run[Blueprint], chains: Sequence[Chain], sweeps: int, growth: int) -> int:
    """The grown number of sweeps for a draw. The draws so far are thinned to match it."""
    for chain in chains:
        chain.thin(slice((len(chain.kept) - 1) % growth, None, growth))
    sweeps *= growth
    work = len(chains) * (run.second.draws - len(chains[0].kept)) * sweeps
    run.progress.phase(f"Sweeping the rows, {sweeps} times for each draw", work)
    return sweeps


def _wrong_terms(run: Run[Blueprint], model: RowModel, chains: Sequence[Chain]) -> list[str]:
    checked = [read(chains, slice(n, n + 1))[0] for n in spaced(len(chains) * run.second.draws)]
    return wrong_terms(run.blueprint, model, np.array(checked))


def _result(run: Run[Blueprint], model: RowModel, chains: Sequence[Chain], sweeps: int) -> Result:
    with run.progress.timing("result"):
        values, log_volume = draws_of(model, chains, run.second.cores)
        watched = np.concatenate([chain.watched for chain in chains])
        stats = {
            "lp": watched[:, LOGP] + log_volume,
            "acceptance_rate": watched[:, ACCEPT],
            "diverging": np.zeros(len(watched), bool),
            "sweeps": np.full(len(watched), sweeps),
        }
    return run.result(Draws(values, stats, len(chains), are_in_files=True))


def _side_by_side(run: Run[Blueprint], jobs: Sequence[Iterator[int]]) -> None:
    """Exhaust the jobs in threads. Each yields the sweeps that it has made since the last time."""

    def exhaust(job: Iterator[int], report: Report, cancelled: threading.Event) -> None:
        for done in accumulate(job):
            report(done)
            if cancelled.is_set():
                return

    side_by_side([partial(exhaust, job) for job in jobs], run.second.cores, run.progress)


def _wanted_growth(chains: Sequence[Chain]) -> int:
    """By what factor the sweeps should grow: for the slowest common variable, and most levels."""
    watched = np.array([chain.watched[:, :LOGP] for chain in chains])
    if watched.shape[1] < FEWEST_DRAWS:
        return 1
    commons, levels = np.split(mixing(watched)[1], [chains[0].density.arrangement.common_size])
    share = np.nanmin([*commons, np.nanquantile(levels, SLOW_LEVELS)]) / watched[..., 0].size
    return 1 if share >= ENOUGH else ceil(AIM / share)


def _is_in_vain(chains: Sequence[Chain]) -> bool:
    """Whether more sweeps would not help, as the chains are too short or in different places."""
    watched = np.array([chain.watched[:, :LOGP] for chain in chains])
    return watched.shape[1] < FEWEST_DRAWS or bool(np.nanmax(mixing(watched)[0]) > APART)
