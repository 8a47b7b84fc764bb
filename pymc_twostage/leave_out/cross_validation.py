"""The functions that users call to leave one group out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.aliases import AnyModel, Level
from pymc_twostage.arguments import started_at
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import InferenceData, elpd_data, without_c_compiler
from pymc_twostage.display import Progress, label_index
from pymc_twostage.errors import TwoStageWarning, listing, warn
from pymc_twostage.graphs.walk import Array
from pymc_twostage.leave_out.belonging import ensure_same_data, gradient_problems
from pymc_twostage.leave_out.common_scalars import Columns, common_columns
from pymc_twostage.leave_out.marginal_likelihood import MarginalLikelihood
from pymc_twostage.leave_out.membership import label_order
from pymc_twostage.leave_out.posterior import read_posterior
from pymc_twostage.leave_out.weights import LeftOut, leave_each_out
from pymc_twostage.levels import blueprint_at
from pymc_twostage.process import frozen_heap, one_blas_thread
from pymc_twostage.rewrite.blueprint import deep_graphs

MOST_ERROR = 0.1  # nats, in a group's integrals
FEWEST_DRAWS = 50
LARGEST_EXPONENT = 700  # beyond it, exp underflows or overflows


def loo(
    idata: InferenceData,
    *,
    model: AnyModel | None = None,
    split: Level | None = None,
    progressbar: bool = True,
) -> Any:
    """Estimate how well the model predicts a new group, by leaving out each group in turn.

    Nothing is sampled again. A group's own variables are integrated out of its likelihood, and
    Pareto-smoothed importance sampling takes the group out of the posterior.

    Parameters
    ----------
    idata
        A fit of the model by ``pts.sample``, ``pm.sample`` or Bambi. It needs no
        ``log_likelihood``. It may lack the per-group variables, unless their prior links them.
    model
        A PyMC, Bambi or HSSM model. By default the PyMC model of the ``with`` block.
    split
        The level or the factor to leave out, named as in ``sample``. By default the best one to
        split at, which is logged. Name it when you compare models that have several.
    progressbar
        Whether to show progress.

    Returns
    -------
    arviz.ELPDData
        As from ``az.loo(pointwise=True)``, with one point for each group, sorted by label. It is
        zero for a group without rows. ``az.compare`` and ``az.plot_khat`` take it.

    Raises
    ------
    SplitError
        If the model cannot be split, or the groups' variables cannot be integrated out.
    ValueError
        If ``idata`` does not belong to the model, or lacks a common variable.

    Warns
    -----
    TwoStageWarning
        Naming the groups whose Pareto k is too high, or whose integral errs by over 0.1 nats.
    UserWarning
        If a group's elpd is too large in size for the stacking weights of ``az.compare``.

    See Also
    --------
    influence : How far each group moves the posterior.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_twostage as pts
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(rng.normal(size=(30, 1)), 1, size=(30, 20))
    >>> with pm.Model(coords={"school": range(30)}):
    ...     level = pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("tau"), dims="school")
    ...     _ = pm.Normal("y", level[:, None], 1, observed=y)
    ...     idata = pts.sample(random_seed=0, progressbar=False)
    ...     by_school = pts.loo(idata, progressbar=False)
    >>> dict(by_school.pareto_k.sizes)
    {'school': 30}
    """
    found = _analysed(idata, model, split, progressbar, with_columns=False)
    figures, dim = found.figures, found.labels.name
    elpd_i, pareto_k = (
        xr.DataArray(values, coords={dim: found.labels}, dims=[dim])
        for values in (figures.elpd, figures.pareto_k)
    )
    if (largest := abs(figures.elpd).max()) > LARGEST_EXPONENT:
        warn(
            f"A group's elpd is {largest:,.0f} in size. az.compare takes its exponential for "
            "stacking, so those weights will be wrong, though its ranks and differences are right. "
            'For weights, use az.compare(..., method="BB-pseudo-BMA").'
        )
    counted = figures.elpd[found.has_rows]
    return elpd_data(
        elpd_i,
        pareto_k,
        se=float(np.sqrt(len(counted) * counted.var())),
        p=float(np.sum(figures.lppd - figures.elpd)),
        draws=found.draws,
        good_k=_good_k(found.draws),
    )


def influence(
    idata: InferenceData,
    *,
    model: AnyModel | None = None,
    split: Level | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Estimate how far each common parameter moves when a group is left out.

    Parameters
    ----------
    idata, model, split, progressbar
        As in ``loo``.

    Returns
    -------
    pandas.DataFrame
        A row for each group, and a column for each common scalar, named as in ``az.summary``. It
        holds the posterior mean without the group's rows, less the mean with them, in posterior
        sds. The last column is ``pareto_k``: a row cannot be trusted if that is over 0.7.

    Raises
    ------
    SplitError, ValueError
        As in ``loo``.

    Warns
    -----
    TwoStageWarning
        As in ``loo``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_twostage as pts
    >>> y = np.random.default_rng(0).normal(np.linspace(-2, 2, 30)[:, None], 0.1, size=(30, 20))
    >>> with pm.Model(coords={"school": range(30)}):
    ...     level = pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("tau"), dims="school")
    ...     _ = pm.Normal("y", level[:, None], 0.1, observed=y)
    ...     idata = pts.sample(random_seed=0, progressbar=False)
    ...     shifts = pts.influence(idata, progressbar=False)
    >>> list(shifts.columns)
    ['mu', 'tau', 'pareto_k']
    >>> int(shifts["mu"].idxmin())  # the mean falls most without the best school
    29
    """
    found = _analysed(idata, model, split, progressbar, with_columns=True)
    values = np.column_stack([found.figures.means, found.figures.pareto_k])
    return pd.DataFrame(values, index=found.labels, columns=[*found.columns, "pareto_k"])


class _Analysis(NamedTuple):
    figures: LeftOut
    labels: pd.Index
    has_rows: Array
    columns: list[str]
    draws: int


def _analysed(
    idata: InferenceData,
    model: AnyModel | None,
    split: Level | None,
    show: bool,
    with_columns: bool,
) -> _Analysis:
    """Check the result against the model, leave out each group, and warn of what is in doubt."""
    client = client_for(model)
    blueprint = blueprint_at(
        started_at(client.model, client.initvals), client.level(split), None, False
    )
    with Progress(show) as progress, deep_graphs(), one_blas_thread, frozen_heap():
        progress.phase("Checking the fit against the model", 1)
        with without_c_compiler():
            posterior = read_posterior(idata, client)
        if posterior.count < FEWEST_DRAWS:
            raise ValueError(
                f"The posterior has {posterior.count} draws, and leaving groups out takes at "
                f"least {FEWEST_DRAWS}. Sample more."
            )
        ensure_same_data(idata, blueprint)
        likelihood = MarginalLikelihood(blueprint, posterior)
        problems = gradient_problems(posterior)
        columns = Columns([], np.empty((posterior.count, 0)))
        if with_columns:
            columns = common_columns(blueprint, posterior, likelihood.density.links)
        figures = leave_each_out(likelihood, columns, progress)
    order = label_order(blueprint.labels)  # az.compare pairs the points by position
    labels = label_index(blueprint.labels, blueprint.dim)[order]
    figures, has_rows = LeftOut(*(x[order] for x in figures)), likelihood.density.rows[order] > 0
    if problems := problems + _group_problems(figures, labels, _good_k(posterior.count)):
        warn("\n- ".join(["Leaving out groups cannot be trusted.", *problems]), TwoStageWarning)
    return _Analysis(figures, labels, has_rows, columns.names, posterior.count)


def _good_k(draws: int) -> float:
    """The highest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


def _group_problems(figures: LeftOut, labels: pd.Index, good_k: float) -> list[str]:
    def over(values: Array, limit: float) -> str:
        worst_first = np.argsort(-values, kind="stable")[: np.count_nonzero(values > limit)]
        return listing(labels[worst_first].tolist(), 10)

    problems = []
    if groups := over(figures.pareto_k, good_k):
        problems.append(
            f"Pareto k is over {good_k:.2f} for {groups} (at most {figures.pareto_k.max():.2f}). "
            "The posterior without such a group is too far from this one. Fit the model again "
            "without its rows, or give the population heavier tails."
        )
    if groups := over(figures.error, MOST_ERROR):
        problems.append(
            f"The integral over a group's own variables errs by over {MOST_ERROR} nats for "
            f"{groups} (at most {figures.error.max():.2g}). Their posterior is far from Normal, or "
            "has many dimensions. Marginalise some of them, leave out a finer level, or fit the "
            "model again without the group's rows."
        )
    return problems
