"""Predict new rows, of known groups and of new ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants
from pytensor.tensor.random.type import RandomType, random_generator_type

from pymc_twostage.aliases import AnyModel, Seed
from pymc_twostage.arguments import generator
from pymc_twostage.clients.client import Client
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import (
    InferenceData,
    inference_data,
    random_source_like,
)
from pymc_twostage.errors import listing
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, substitute, value_ancestors
from pymc_twostage.groups.matching import (
    IMPUTED,
    Matched,
)
from pymc_twostage.groups.new_rows import data_groups, labelled, on_new_rows
from pymc_twostage.groups.population import with_new_levels
from pymc_twostage.rewrite.read import like, lowered, shared_variables
from pymc_twostage.rewrite.reading import deep_graphs
from pymc_twostage.runtime.display import Progress
from pymc_twostage.runtime.process import frozen_heap, one_blas_thread


def predict(
    idata: InferenceData,
    model: AnyModel | None = None,
    *,
    data: pd.DataFrame | None = None,
    var_names: Sequence[str] | None = None,
    random_seed: Seed | None = None,
    progressbar: bool = True,
) -> InferenceData:
    """Predict new rows, of known groups and of new ones.

    Levels are matched by their labels. A known one keeps its posterior draws. A new one is drawn
    from the population at each posterior draw: by itself, or given the known ones if the prior
    links them. Neither ``idata`` nor the model is changed.

    Parameters
    ----------
    idata
        A fit by ``pts.sample``, ``pm.sample`` or Bambi, or a result of ``update``.
    model
        The PyMC model built again on the new rows, or changed by ``pm.set_data``; by default that
        of the ``with`` block. Its observed values only give a shape. For Bambi, the fitted model.
    data
        For Bambi, the new rows. They need no response.
    var_names
        What to predict. By default the observed variables and the Deterministics.
    random_seed, progressbar
        As in ``sample``.

    Returns
    -------
    InferenceData or DataTree
        Its ``predictions`` group has ``var_names`` by chain and draw, and its ``posterior`` the
        model's free variables, new levels included.

    Raises
    ------
    ValueError
        If levels have no labels, if the model is not the fitted one, or if the fit lacks a variable
        that is needed.

    See Also
    --------
    update : Learn about new groups from their first rows.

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
    >>> y = pts.predict(idata, build(["h", "new"], [0, 0]), progressbar=False).predictions["y"]
    >>> bool(y.sel(school="new").std() > 2 * y.sel(school="h").std())
    True
    """
    client, rng = client_for(model), generator(random_seed)
    with Progress(bool(progressbar)) as progress, deep_graphs(), one_blas_thread, frozen_heap():
        progress.phase("Drawing the new levels", 1)
        found = on_new_rows(idata, client, data, with_response=False)
        names = _predicted_names(client, found.model, var_names)
        values = with_new_levels(found, np.arange(found.posterior.count), rng)
        predictions = _simulated(found, values, names, rng, progress)
    groups = {"posterior": labelled(found, values), "predictions": labelled(found, predictions)}
    return inference_data(
        groups | data_groups(found.model, predictions_constant_data=find_constants(found.model))
    )


def _predicted_names(client: Client, model: pm.Model, var_names: Sequence[str] | None) -> list[str]:
    known = [var.name for var in (*model.basic_RVs, *model.deterministics)]
    if var_names is None:
        usual = (*model.observed_RVs, *client.model.deterministics)
        return [var.name for var in usual if var.name in known]
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"var_names is {names!r}. Choose from {listing(known, 20)}.")
    return names


def _simulated(
    found: Matched,
    values: dict[str, Array],
    names: list[str],
    rng: np.random.Generator,
    progress: Progress,
) -> dict[str, Array]:
    """The named variables at each draw, with the observed ones simulated in the model's order."""
    model, posterior = found.model, found.posterior
    outputs, given = [model[name] for name in names], [model[name] for name in values]
    needed = [x.name for x in value_ancestors(outputs, model.free_RVs) if x in model.free_RVs]
    posterior.ensure_has([name for name in needed if not name.endswith(IMPUTED)])
    source, inputs = random_generator_type(), [posterior.joint.variables[n].value for n in values]
    leaves = {rv: like(rv, value) for rv, value in zip(given, inputs, strict=True)}
    generators = [var for var in shared_variables(model) if isinstance(var.type, RandomType)]
    leaves |= {var: random_source_like(var, source) for var in generators}
    simulate = Interpreter([source, *inputs], lowered(substitute(outputs, leaves)))
    progress.phase("Predicting", posterior.count)
    arrays: list[Array] = []
    for draw in range(posterior.count):
        try:
            results = simulate(rng, *(array[draw] for array in values.values()))  # type: ignore[arg-type]
        except NotImplementedError as error:
            raise ValueError(
                f"The model cannot be simulated: {error} Or pass var_names that need no such draws."
            ) from error
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The model cannot be simulated: {error}. Its observed values, indices and coords "
                "must all fit the new rows."
            ) from error
        arrays = arrays or [np.empty((posterior.count, *np.shape(x)), x.dtype) for x in results]
        for array, result in zip(arrays, results, strict=True):
            array[draw] = result
        progress.advance(1)
    return dict(zip(names, arrays, strict=True))
