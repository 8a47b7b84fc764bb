"""``method="rows"``: exact sweeps that accept level by level, each factor in one pass.

It is for crossed factors, whose rows no summary can replace. docs/crossed.md has the mathematics.
"""

from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pymc_twostage.errors import as_clause
from pymc_twostage.fitting.run import Run, Trouble
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result
from pymc_twostage.rows.chain import Runner, SweepChain
from pymc_twostage.rows.draws import variable_draws
from pymc_twostage.rows.one_factor import has_one_factor
from pymc_twostage.rows.row_model import RowModel, row_model
from pymc_twostage.rows.sweep_density import SweepDensity
from pymc_twostage.stage2.processes import run_each

NAME = "rows"

TUNE = 200  # chains start near the mode, and most of their geometry is measured, not learnt
# The ESS as a share of the draws: below the first there are more sweeps, which aim at the second.
ENOUGH, AIM = 0.12, 0.15
MOST_SWEEPS, MOST_GROWTH = 16, 4  # for a draw, in all and from one round to the next
FEWEST_DRAWS = 100  # in a chain, for its ESS to say anything
APART = 1.5  # an R-hat at which chains are in different places, and further sweeps are in vain


def why_not(run: Run) -> str | None:
    if not run.abandoned and (run.first.store is not None or run.first.executor is not None):
        return "it makes no pools, so store= and executor= have no meaning"
    model = row_model(run.blueprint, run.first.kernels)
    return model if isinstance(model, str) else None


def takes_two_passes(run: Run) -> bool:
    """Whether the model has one factor of scalar Gaussian effects, whose sweep is the cheapest."""
    model = row_model(run.blueprint, run.first.kernels)
    return isinstance(model, RowModel) and has_one_factor(model.density)


def sample(run: Run) -> Result:
    """Chains with as many sweeps for each draw as the slowest variables need."""
    model = row_model(run.blueprint, run.first.kernels)
    assert isinstance(model, RowModel)
    with TemporaryDirectory(prefix="twostage-") as folder:
        with run.progress.timing("sampling"):
            chains, sweeps = _chains(run, model.density, Path(folder))
        lp = np.concatenate([chain.watched[:, 0] for chain in chains])
        stats = {"lp": lp, "diverging": np.zeros(len(lp), bool), "sweeps": np.full(len(lp), sweeps)}
        with run.progress.timing("result"):
            draws = Draws(variable_draws(model, chains), stats, len(chains))
        result = run.result(draws)
    if result.problems:
        run.hand_over_if_possible(Trouble.MIXING, as_clause(result.problems[0]), None)
    return result


def tuning_sweeps(run: Run) -> int:
    return TUNE if run.second.default_tune else run.second.tune


def _chains(run: Run, density: SweepDensity, folder: Path) -> tuple[list[SweepChain], int]:
    """The chains, and their sweeps for each draw. No round is wasted: its draws are thinned."""
    second = run.second
    chains = [SweepChain(folder / str(n)) for n in range(second.chains)]
    sweeps, tune = 1, tuning_sweeps(run)
    while True:
        work = tune + (second.draws - len(chains[0].kept)) * sweeps
        title = "Sweeping the rows" + (f", {sweeps} times for each draw" if sweeps > 1 else "")
        run.progress.phase(title, second.chains * work)
        chains = run_each(
            Runner(density, tune, second.draws, sweeps),
            list(zip(chains, run.rng.integers(2**63, size=len(chains)).tolist(), strict=True)),
            run.progress,
            cores=min(second.cores, second.chains),
            groups=density.arrangement.size,
            mp_ctx=second.mp_ctx,
        )
        wanted = _wanted_growth(density, chains, sweeps)
        growth = min(wanted, MOST_GROWTH, MOST_SWEEPS // sweeps)
        if growth == 1:
            return chains, sweeps
        keep = slice((second.draws - 1) % growth, None, growth)
        if wanted > MOST_GROWTH:  # chains so slow may not have arrived, and count as tuning
            run.hand_over_if_possible(Trouble.COSTLY, "the sweeps mix slowly", None)
            keep = slice(0)
        chains, sweeps, tune = [chain.thinned(keep) for chain in chains], sweeps * growth, 0


def _wanted_growth(density: SweepDensity, chains: list[SweepChain], sweeps: int) -> int:
    """By what factor the sweeps should grow: for the slowest common variable, and most levels."""
    watched = np.array([chain.watched[:, 1:] for chain in chains])
    if watched.shape[1] < FEWEST_DRAWS:
        return 1
    r_hat, ess = mixing(watched)
    commons, levels = np.split(ess, [density.arrangement.common_size])
    share = np.nanmin([*commons, np.nanquantile(levels, 0.02)]) / watched[..., 0].size
    if share >= ENOUGH or (sweeps > 1 and np.nanmax(r_hat) > APART):
        return 1
    return ceil(AIM / share)
