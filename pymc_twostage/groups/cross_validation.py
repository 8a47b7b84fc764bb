"""The functions that users call to leave one group out."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.aliases import AnyModel, Level
from pymc_twostage.arguments import started_at
from pymc_twostage.clients.client import Client
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import InferenceData, elpd_data, without_c_compiler
from pymc_twostage.errors import SplitError, TwoStageWarning, warn
from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.belonging import ensure_same_data, gradient_problems
from pymc_twostage.groups.common_scalars import Columns, common_columns
from pymc_twostage.groups.given_groups import GivenGroups
from pymc_twostage.groups.marginal_likelihood import Integrals, MarginalLikelihood
from pymc_twostage.groups.membership import label_order
from pymc_twostage.groups.posterior import Posterior, read_posterior
from pymc_twostage.groups.weights import (
    MOST_ERROR,
    LeftOut,
    good_k,
    leave_each_out,
    left_out,
    worst_first,
)
from pymc_twostage.rewrite.reading import deep_graphs
from pymc_twostage.route.levels import blueprint_at
from pymc_twostage.runtime.display import Progress, label_index
from pymc_twostage.runtime.process import frozen_heap, one_blas_thread

FEWEST_DRAWS = 50
LARGEST_EXPONENT = 700  # beyond it, exp underflows or overflows


def loo(
    idata: InferenceData,
    *,
    model: AnyModel | None = None,
    split: Level | None = None,
    groups: Any = None,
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
    groups
        In place of ``split``, for a model without variables of these groups: each row's label, or
        the name of a ``pm.Data`` or of a column in Bambi's frame. With several likelihoods, a dict
        of labels by their names. Use the labels of the model that you compare with.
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
    found = _analysed(idata, model, split, groups, progressbar, with_columns=False)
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
        good_k=good_k(found.draws),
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
    found = _analysed(idata, model, split, None, progressbar, with_columns=True)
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
    groups: Any,
    show: bool,
    with_columns: bool,
) -> _Analysis:
    """Check the result against the model, leave out each group, and warn of what is in doubt."""
    client = client_for(model)
    if split is not None and groups is not None:
        raise ValueError("Pass split or groups, not both: split if the groups have variables.")
    if isinstance(groups, str) and _is_level(client, groups):
        split, groups = groups, None
    with Progress(show) as progress, deep_graphs(), one_blas_thread, frozen_heap():
        progress.phase("Checking the fit against the model", 1)
        with without_c_compiler():
            posterior = read_posterior(idata, client)
        if posterior.count < FEWEST_DRAWS:
            raise ValueError(
                f"The posterior has {posterior.count} draws, and leaving groups out takes at "
                f"least {FEWEST_DRAWS}. Sample more."
            )
        ensure_same_data(idata, client.model)
        problems = gradient_problems(posterior)
        if groups is None:
            found = _integrated(client, split, posterior, with_columns, progress)
        else:
            found = _summed(client, groups, posterior)
    order = label_order(found.labels)  # az.compare pairs the points by position
    figures, labels = LeftOut(*(x[order] for x in found.figures)), found.labels[order]
    if problems := problems + _group_problems(figures, labels, good_k(posterior.count)):
        warn("\n- ".join(["Leaving out groups cannot be trusted.", *problems]), TwoStageWarning)
    return found._replace(figures=figures, labels=labels, has_rows=found.has_rows[order])


def _is_level(client: Client, name: str) -> bool:
    """Whether it names a dim of a free variable, or a grouping factor of the formula."""
    dims = client.model.named_vars_to_dims
    with suppress(SplitError):
        return any(client.level(name) in dims.get(rv.name, ()) for rv in client.model.free_RVs)
    return False


def _integrated(
    client: Client,
    split: Level | None,
    posterior: Posterior,
    with_columns: bool,
    progress: Progress,
) -> _Analysis:
    try:
        model = started_at(client.model, client.initvals)
        blueprint = blueprint_at(model, client.level(split), None, False)
    except SplitError as error:
        raise SplitError(
            f"{error}\nTo score a model without per-group variables, pass pts.loo each row's group "
            "as groups=."
        ) from error
    likelihood = MarginalLikelihood(blueprint, posterior)
    columns = Columns([], np.empty((posterior.count, 0)))
    if with_columns:
        columns = common_columns(blueprint, posterior, likelihood.density.links)
    figures = leave_each_out(likelihood, columns, progress)
    labels = label_index(blueprint.labels, blueprint.dim)
    return _Analysis(figures, labels, likelihood.density.rows > 0, columns.names, posterior.count)


def _summed(client: Client, groups: Any, posterior: Posterior) -> _Analysis:
    is_name = isinstance(groups, str)
    dim = groups if is_name else getattr(groups, "name", None) or "group"
    given = GivenGroups(posterior, client.column(groups) if is_name else groups)
    count, columns = len(given.labels), Columns([], np.empty((posterior.count, 0)))
    figures = left_out(
        Integrals(given.log_likelihood(), np.zeros(count)), columns, np.arange(count)
    )
    labels = label_index(given.labels, str(dim))
    return _Analysis(figures, labels, given.sums.counts > 0, [], posterior.count)


def _group_problems(figures: LeftOut, labels: pd.Index, most_k: float) -> list[str]:
    problems = []
    if groups := worst_first(labels, figures.pareto_k, most_k):
        problems.append(
            f"Pareto k is over {most_k:.2f} for {groups} (at most {figures.pareto_k.max():.2f}). "
            "The posterior without such a group is too far from this one. Fit the model again "
            "without its rows, or give the population heavier tails."
        )
    if groups := worst_first(labels, figures.error, MOST_ERROR):
        problems.append(
            f"The integral over a group's own variables errs by over {MOST_ERROR} nats for "
            f"{groups} (at most {figures.error.max():.2g}). Their posterior is far from Normal, or "
            "has many dimensions. Marginalise some of them, leave out a finer level, or fit the "
            "model again without the group's rows."
        )
    return problems
