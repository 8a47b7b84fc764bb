"""Add the rows of new groups to a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from scipy import special

from pymc_twostage.aliases import AnyModel, Seed
from pymc_twostage.arguments import generator
from pymc_twostage.clients.client import FAMILIES, Client
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import (
    InferenceData,
    group_of,
    inference_data,
    smoothed_weights,
)
from pymc_twostage.errors import TwoStageWarning, warn
from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.belonging import other_data
from pymc_twostage.groups.conditioning import Drawn, NewIntegrals, drawn
from pymc_twostage.groups.matching import (
    ALL_LEVELS,
    NEW_GROUPS,
    Matched,
    all_levels,
    with_fitted_levels,
)
from pymc_twostage.groups.new_density import NewDensity
from pymc_twostage.groups.new_rows import data_groups, labelled, on_new_rows
from pymc_twostage.groups.regression import Design, hyperparameters
from pymc_twostage.groups.weights import HEAVY_TAIL, MOST_ERROR, good_k, worst_first
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.report.problems import LEAST_ESS
from pymc_twostage.results.assemble import computed_together
from pymc_twostage.rewrite.reading import deep_graphs
from pymc_twostage.runtime.display import Progress, label_index
from pymc_twostage.runtime.process import frozen_heap, one_blas_thread

MOST_ASTRAY = 0.05  # the share of a group's posterior that its draws may miss without a warning
LEAST_SHARE = 1 / 8  # of the draws; a short run is not blamed for an ESS that it never had
BATCHES = 32  # of successive draws, whose means show the error of autocorrelated ones


def update(
    idata: InferenceData,
    model: AnyModel | None = None,
    *,
    data: pd.DataFrame | None = None,
    random_seed: Seed | None = None,
    progressbar: bool = True,
) -> InferenceData:
    """Add the rows of new groups to a fit, without reading its rows or sampling again.

    The fit's draws are weighted by the new rows' likelihood, with the new groups' own variables
    integrated out, and resampled. Those variables are then drawn at each draw.

    Parameters
    ----------
    idata
        A fit by ``pts.sample``, ``pm.sample`` or Bambi, or a result of ``update``.
    model
        The PyMC model built again on the new rows alone, or changed by ``pm.set_data``; by default
        that of the ``with`` block. For Bambi, the fitted model.
    data
        For Bambi, the new rows, with their response.
    random_seed, progressbar
        As in ``sample``.

    Returns
    -------
    InferenceData or DataTree
        Its ``posterior`` has the model's variables given the old and the new rows. Its
        ``new_groups`` has, for each new group, the log predictive density ``elpd`` of its rows
        given the old ones, the Monte Carlo ``error`` of that, and the number of ``rows``. The
        attributes of ``new_groups`` hold the weights' ``pareto_k`` and ``ess``, and whether the
        draws were ``reweighted``.

    Raises
    ------
    ValueError
        As in ``predict``, and if the model's rows are the fitted ones.
    SplitError
        If the new groups' variables cannot be integrated out.

    Warns
    -----
    TwoStageWarning
        Once: if the new rows say too much for weights, so that the fitted variables keep their
        draws; if the weights leave few draws; or naming groups whose posterior is far from Normal.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_twostage as pts
    >>> def build(schools, y):
    ...     with pm.Model(coords={"school": schools}) as model:
    ...         level = pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("tau"), dims="school")
    ...         pm.Normal("y", level, 0.3, observed=y, dims="school")
    ...     return model
    >>> fitted = build(list("abcdefgh"), np.linspace(-2, 2, 8))
    >>> idata = pts.sample(model=fitted, random_seed=0, progressbar=False)
    >>> updated = pts.update(idata, build(["new"], [1.05]), random_seed=0, progressbar=False)
    >>> round(float(updated.posterior["level"].mean()), 1)
    1.0
    >>> dict(updated.new_groups["elpd"].sizes)
    {'school': 1}
    """
    client, rng = client_for(model), generator(random_seed)
    with Progress(bool(progressbar)) as progress, deep_graphs(), one_blas_thread, frozen_heap():
        progress.phase("Integrating over the new groups", 1)
        found = on_new_rows(idata, client, data, with_response=True)
        draws, values, scores = _conditioned(_density(idata, found, rng), rng, progress)
        posterior = labelled(found, _with_deterministics(found, client, values))
    stored, kept = all_levels(idata), ("inference_", "modeling_", FAMILIES)
    credit = {key: value for key, value in stored.attrs.items() if key.startswith(kept)}
    groups = {"posterior": posterior.assign_attrs(credit), NEW_GROUPS: scores}
    if any((places >= 0).sum() < len(found.fitted[dim]) for dim, places in found.places.items()):
        groups[ALL_LEVELS] = with_fitted_levels(found, stored, draws, groups["posterior"])
    observed, constant = find_observations(found.model), find_constants(found.model)
    return inference_data(
        groups | data_groups(found.model, observed_data=observed, constant_data=constant)
    )


def _conditioned(
    density: NewDensity, rng: np.random.Generator, progress: Progress
) -> tuple[Array, dict[str, Array], xr.Dataset]:
    """The fit's draws that are kept, the free variables at them, and the new groups' scores."""
    found, design = density.found, _design(density)
    integrals = NewIntegrals(density, design)
    log_likelihood, log_weights = integrals.values, integrals.total
    if not density.is_normalised:
        prior = NewIntegrals(density.without_rows, design)
        log_likelihood, log_weights = log_likelihood - prior.values, log_weights - prior.total
    draws, record = _resampled(log_weights, rng)
    new = drawn(integrals, draws, rng, progress)
    scores = _scores(density, log_likelihood[:, :-1], new).assign_attrs(record)
    if problems := _problems(scores, new, len(draws)):
        warn("\n- ".join(["The update differs from a refit.", *problems]), TwoStageWarning)
    grown = density.values(draws, new.points) if found.growing else {}
    kept = {name: x[draws] for name, x in found.posterior.values.items() if name not in grown}
    return draws, kept | grown, scores


def _density(idata: InferenceData, found: Matched, rng: np.random.Generator) -> NewDensity:
    """The new rows' density. Arrays that do not fit, and the fitted rows, are refused."""
    joint = found.posterior.joint
    try:
        joint.env.at([part for term in joint.terms.values() for part in term.parts])
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The model's density cannot be computed: {error}. Its observed values, indices and "
            "coords must all fit the new rows."
        ) from error
    density, fitted = NewDensity(found, rng), group_of(idata, "observed_data") or xr.Dataset()
    if found.growing:  # as many rows of known groups as were fitted, and all their values
        old, now = _flat(fitted.values()), _flat(find_observations(found.model).values())
        is_repeat = density.rows[-1] == len(old) and np.isin(old, now).all()
    else:
        is_repeat = not other_data(idata, found.model)
    if fitted and is_repeat:
        raise ValueError(
            "The model holds the rows that were fitted, which would count twice. Build it on the "
            "new rows alone, or for Bambi pass them as data=."
        )
    return density


def _flat(arrays: Iterable[Any]) -> Array:
    return np.concatenate([[], *map(np.ravel, arrays)])


def _design(density: NewDensity) -> Design:
    """The regression's design: the known values that the new groups have in common."""
    posterior, env = density.found.posterior, density.found.posterior.joint.env
    raws = [var.forward for var in density.known if var not in density.variables]
    return Design.of(posterior, env, hyperparameters(posterior, env, raws))


def _resampled(log_weights: Array, rng: np.random.Generator) -> tuple[Array, dict[str, float]]:
    """The draws that systematic resampling keeps, in order; or all, if the tail forbids it."""
    if not np.isfinite(log_weights).any():
        raise ValueError(
            "The new rows have no density under the fit. Look for values that the likelihood "
            "rules out, and for missing ones."
        )
    count, weights = len(log_weights), special.softmax(np.fmax(log_weights, -np.inf))
    [k] = np.nan_to_num(pareto_k(weights[None]), nan=np.inf)
    is_sound = k <= good_k(count) and weights.max() < 0.5
    if is_sound and k > HEAVY_TAIL:
        weights = np.exp(smoothed_weights(-np.log(np.maximum(weights, 1e-300))[None], 1.0)[0][0])
    record = {
        "pareto_k": float(k),
        "ess": float(1 / (weights @ weights)),
        "reweighted": int(is_sound),
    }
    if not is_sound:
        return np.arange(count), record
    positions = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights)[:-1], positions), record


@np.errstate(all="ignore")
def _scores(density: NewDensity, log_likelihood: Array, new: Drawn) -> xr.Dataset:
    """Each new group's mean likelihood over the fit's draws, as a logarithm, with its error."""
    most = log_likelihood.max(axis=0)
    runs = np.array_split(log_likelihood, min(BATCHES, len(log_likelihood)))
    means = np.array([np.exp(run - most).mean(axis=0) for run in runs])
    mean = np.average(means, axis=0, weights=[len(run) for run in runs])
    error = means.std(axis=0) / mean / np.sqrt(max(len(runs) - 1, 1))
    rows = density.rows[:-1]
    columns = {
        "elpd": np.where(rows, most + np.log(mean) + new.correction, 0),
        "error": np.where(rows, np.hypot(error, new.error), 0),
        "rows": rows,
    }
    dims = {dim for dim, _ in density.labels}
    labels = [label if len(dims) == 1 else f"{dim}[{label}]" for dim, label in density.labels]
    dim = dims.pop() if len(dims) == 1 else "group"
    return xr.Dataset(
        {k: (dim, v) for k, v in columns.items()}, {dim: np.asarray(label_index(labels))}
    )


def _problems(scores: xr.Dataset, new: Drawn, draws: int) -> list[str]:
    problems, labels = [], scores.get_index(scores.elpd.dims[0])
    if not scores.reweighted:
        problems.append(
            f"The new rows say too much to reweight the fit (Pareto k {scores.pareto_k:.2f}, "
            f"ESS {scores.ess:,.0f} of {draws:,}). The common variables and known levels keep "
            "their draws, and each new group is conditioned on them alone. A refit on all the rows "
            "would move them. The scores do not depend on these weights."
        )
    elif scores.ess < min(LEAST_ESS, draws * LEAST_SHARE):
        problems.append(
            f"The weights leave an ESS of {scores.ess:,.0f} of {draws:,} draws, so the posterior "
            "is rough. Fit with more draws, or fit again on all the rows."
        )
    doubt = np.fmax(new.astray / MOST_ASTRAY, abs(new.correction) / MOST_ERROR / 3)
    if groups := worst_first(labels, np.nan_to_num(doubt, nan=np.inf), 1):
        problems.append(
            f"The posterior of {groups} is far from Normal, or has many dimensions, so its draws "
            "and its weight are rough. Marginalise some of its variables, or fit the model again."
        )
    return problems


def _with_deterministics(
    found: Matched, client: Client, values: dict[str, Array]
) -> dict[str, Array]:
    """What a fit of the model would hold."""
    joint, variables = found.posterior.joint, (*found.model.free_RVs, *found.model.deterministics)
    omitted = [
        var.name
        for var in (*client.model.free_RVs, *client.model.deterministics)
        if client.omits(var)
    ]
    graphs = {
        var.name: joint.outputs[var.name]
        for var in variables
        if var.name not in omitted
        and not found.posterior.lacks(joint.env, [joint.outputs[var.name]])
    }
    given = {joint.variables[name].value: array for name, array in values.items()}
    arrays = computed_together(joint.env, list(graphs.values()), given, found.posterior.count)
    return dict(zip(graphs, arrays, strict=True))
