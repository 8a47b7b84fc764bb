"""The functions that users call."""

from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pymc_twostage import arguments
from pymc_twostage.aliases import (
    AnyExecutor,
    AnyModel,
    Folder,
    Level,
    Loader,
    ProcessContext,
    Seed,
    Stage1Draws,
    Stage1Prior,
)
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import InferenceData
from pymc_twostage.data.streamable import ensure_streamable
from pymc_twostage.errors import TwoStageWarning, warn
from pymc_twostage.methods.run import Run
from pymc_twostage.methods.two_stage.matching import matched
from pymc_twostage.methods.two_stage.method import stage1_alone, stage2_alone
from pymc_twostage.methods.two_stage.pools.pools import Pools, unwrapped
from pymc_twostage.methods.two_stage.problems import stage1_problems
from pymc_twostage.plan import Plan, make_plan, opened, with_data
from pymc_twostage.report.diagnostics import in_users_words
from pymc_twostage.results.result import as_inference_data
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.route import fit
from pymc_twostage.route.facts import Facts
from pymc_twostage.route.levels import blueprint_at, finest, split_if_possible
from pymc_twostage.route.rules import any_level_will_do
from pymc_twostage.runtime.display import Progress, log
from pymc_twostage.runtime.process import frozen_heap, one_blas_thread
from pymc_twostage.samplers.settings import USUAL_ACCEPT, USUAL_DRAWS, Stage1Settings, default_draws

UNTRUSTED = "The two-stage result cannot be trusted."


def sample(
    draws: int = 1000,
    *,
    split: Level | None = None,
    method: str = "auto",
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed | None = None,
    progressbar: bool | str = True,
    var_names: Sequence[str] | None = None,
    target_accept: float | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    stage1_draws: Stage1Draws | None = None,
    stage1_prior: Stage1Prior | None = None,
    store: Folder | None = None,
    data: Loader | None = None,
    executor: AnyExecutor | None = None,
    repair: bool = True,
    kernels: bool = True,
    model: AnyModel | None = None,
    **kwargs: Any,
) -> InferenceData:
    """Sample a model in place of ``pm.sample``: in two stages, or by a quicker exact method.

    Parameters
    ----------
    draws, tune, chains
        Of the result. The defaults are 1,000, 500 and 4. Chains that start in whitened
        coordinates tune for less.
    split
        Where to cut: a per-group variable or Deterministic, its name, a list, or a dim's name.
        For Bambi and HSSM, a grouping factor or a term. By default the best level, which is logged.
        A model that has none is sampled whole.
    method
        ``"pools"`` is the two-stage algorithm. ``"stand-ins"`` is NUTS on polynomials in place of
        the likelihood. The others are exact: ``"linear"`` integrates out a linear model's effects,
        ``"rows"`` sweeps over the rows, and ``"full"`` is nutpie on the whole model in transported
        coordinates. A method that is named is used, or refused with the reason. ``"auto"`` chooses
        one, and hands over to an exact one if a check fails; ``diagnose`` says which ran and why.
    cores
        Threads in stage 1 and processes in stage 2; by default all. The draws do not depend on it.
    random_seed, progressbar, var_names
        As in ``pm.sample``.
    target_accept
        By default 0.8. Runs that diverge are repeated with a higher one.
    idata_kwargs
        ``log_likelihood``, ``log_prior``, ``include_transformed``, ``coords`` and ``dims``.
    stage1_draws
        Draws in each of a pool's 4 chains, or a mapping from label to that. By default
        ``draws`` if that is over 1,000. Else 1,000, but 500 from 2,500 groups and 250 from 20,000.
    stage1_prior
        Working priors in place of flat ones: ``{"theta": pm.Normal.dist(0, 1000)}``.
    store
        A directory that keeps each pool as it finishes. Pools that still fit are reused.
    data
        A callable from group label to ``{Data name: array}``, or a ``ParquetGroups``. The rows
        in the model's ``pm.Data`` are then only placeholders.
    executor
        A ``dask.distributed.Client`` or ``concurrent.futures.Executor`` for stage 1.
    repair
        Whether to sample groups again whose pools cover their posterior poorly.
    kernels
        Whether to use stand-ins and sufficient statistics for the likelihood.
    model
        A PyMC, Bambi or HSSM model. By default the PyMC model of the ``with`` block.
    **kwargs
        Any other argument of ``pm.sample``, ``bambi.Model.fit`` or ``HSSM.sample``. Each is
        honoured, harmless or refused with the reason; docs/api.md says which.

    Returns
    -------
    What ``pm.sample``, ``Model.fit`` or ``HSSM.sample`` returns, with groups for ``diagnose``.

    Raises
    ------
    SplitError
        If the model cannot be split at ``split``, or if the method that was named cannot fit it.

    Warns
    -----
    TwoStageWarning
        Once, if the result cannot be trusted.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> idata = pts.sample(split="theta", model=model, random_seed=1, progressbar=False)
    >>> idata.posterior["theta"].shape
    (4, 1000, 6)
    """
    method = arguments.method_of(method, fit.METHODS)
    rng, data = arguments.generator(random_seed), arguments.loader(data)
    second = arguments.stage2_settings(
        draws=draws, tune=tune, chains=chains, cores=cores, mp_ctx=kwargs.get("mp_ctx")
    )
    client = client_for(model)
    given = arguments.read_arguments(client.take_options(kwargs), target_accept)
    progress = Progress(bool(progressbar) and not given.quiet)
    streamed = data is not None
    starts = arguments.raw_starts(client.model, given.initvals, second.chains)
    second = replace(
        second, target_accept=given.target_accept, max_treedepth=given.max_treedepth, starts=starts
    )
    needs_pools = any(one is not None for one in (store, executor, data)) or bool(stage1_prior)
    asks_for_pools = needs_pools or stage1_draws is not None or not repair
    needs_split = split is not None or needs_pools or method not in ("auto", "full")
    facts_of = partial(
        Facts, asks_for_pools=asks_for_pools, may_read_rows=repair and not streamed, kernels=kernels
    )

    def will_do(built: Blueprint) -> bool:
        return method == "full" or (method == "auto" and any_level_will_do(facts_of(built)))

    with progress.timing("rewrite"), arguments.silenced(given.quiet):
        first_start = next(filter(None, given.initvals), {})
        started = arguments.started_at(client.model, {**client.initvals, **first_start})

        def best() -> Blueprint:
            return blueprint_at(started, client.level(split), stage1_prior, streamed, will_do)

        reading, no_split = (best(), "") if needs_split else split_if_possible(started, best)
        if isinstance(reading, Blueprint):
            if data is not None:
                ensure_streamable(reading, data)
            if not (streamed or stage1_prior or isinstance(stage1_draws, Mapping)):
                reading = finest(reading, store)  # none of those ties us to the marked level
    request = client.request(
        reading, var_names, idata_kwargs, count=draws * second.chains, streamed=streamed
    )
    labels = reading.labels if isinstance(reading, Blueprint) else []
    usual = default_draws(draws, len(labels))
    first = Stage1Settings(
        draws=arguments.stage1_draws_of(usual if stage1_draws is None else stage1_draws, labels),
        tune=None,
        chains=arguments.CHAINS,
        target_accept=given.target_accept or USUAL_ACCEPT,
        kernels=kernels,
        repair=repair,
        cores=second.cores,
        executor=executor,
        store=store,
        data=data,
        reduced=stage1_draws is None and usual < USUAL_DRAWS,
        max_treedepth=given.max_treedepth,
    )
    run = Run(reading, first, second, request, rng, progress)
    with arguments.silenced(given.quiet), progress, one_blas_thread, frozen_heap():
        if not isinstance(reading, Blueprint):
            log.info(f'Sampling with method="full", as {no_split}.')
            result = fit.by_name(run, "full", no_split)
        elif method == "auto":
            result = fit.by_route(run, facts_of(reading))
        else:
            result = fit.by_name(run, method)
    headline = UNTRUSTED if result.method in fit.WITH_POOLS else "The result cannot be trusted."
    _warn(headline, given.worth_a_warning(result.problems), result.groups["posterior"])
    return client.result(as_inference_data(reading, result, second.tune, progress.seconds))


def split(
    model: AnyModel | None = None,
    at: Level | None = None,
    *,
    stage1_prior: Stage1Prior | None = None,
    data: Loader | None = None,
) -> Plan:
    """Cut a model into one small model per group. It samples nothing and changes nothing.

    The rewrite is checked against the model's own log density before it is returned.

    Parameters
    ----------
    model
        A PyMC, Bambi or HSSM model. By default the PyMC model of the ``with`` block.
    at
        Where to cut; ``sample`` calls it ``split``.
    stage1_prior, data
        As in ``sample``.

    Returns
    -------
    Plan
        Print it to see each variable's role. It keeps the data that the model has now.

    Raises
    ------
    SplitError
        If the groups are not independent given the common variables.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> pts.split(model, at="theta").groups
    (0, 1, 2, 3, 4, 5)
    """
    client = client_for(model)
    return make_plan(client, client.level(at), stage1_prior, arguments.loader(data))


def sample_stage1(
    plan: Plan,
    draws: Stage1Draws = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed | None = None,
    progressbar: bool = True,
    target_accept: float = 0.8,
    store: Folder | None = None,
    data: Loader | None = None,
    executor: AnyExecutor | None = None,
    repair: bool = False,
    kernels: bool = True,
) -> Pools:
    """Sample each group's model, and return the pools.

    Parameters
    ----------
    plan
        From ``split``.
    draws, tune, chains
        Per group; ``draws`` may map each label to its own number. Tuning starts at the group's
        mode, and takes 80 to 400 iterations by default.
    repair
        Off unless asked for. A group that a flat prior leaves improper then keeps a wide
        provisional prior, with a warning.
    cores, random_seed, progressbar, target_accept, store, data, executor, kernels
        As in ``sample``.

    Returns
    -------
    Pools
        A mapping from each group's label to its draws.

    Warns
    -----
    TwoStageWarning
        If a group did not converge, or is improper under a flat prior.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> plan = pts.split(model, at="theta")
    >>> pools = pts.sample_stage1(plan, random_seed=1, progressbar=False)
    >>> pools[0].posterior["theta"].shape
    (4, 1000)
    """
    blueprint, _, data = opened(with_data(plan, arguments.loader(data)))
    settings = Stage1Settings(
        draws=arguments.stage1_draws_of(draws, blueprint.labels),
        tune=None if tune is None else arguments.count("tune", tune, 1),
        chains=arguments.count("chains", arguments.CHAINS if chains is None else chains, 1),
        target_accept=arguments.acceptance(target_accept),
        kernels=kernels,
        repair=repair,
        cores=arguments.core_count(cores),
        executor=executor,
        store=store,
        data=data,
        fingerprints=True,
    )
    rng = arguments.generator(random_seed)
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        pools = stage1_alone(blueprint, settings, rng=rng, progress=progress)
    by_label = dict(zip(blueprint.labels, pools, strict=True))
    _warn("Stage 1 had trouble.", stage1_problems(by_label))
    return Pools(by_label)


def sample_stage2(
    plan: Plan,
    pools: Mapping[Hashable, InferenceData],
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed | None = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    mp_ctx: ProcessContext | None = None,
) -> InferenceData:
    """Sample the full posterior from the pools, without evaluating the likelihood.

    Parameters
    ----------
    plan
        From ``split``. Its priors above the groups may differ from those that made the pools.
    pools
        From ``sample_stage1``, ``Pools.load`` or ``Pools.from_inferencedata``.
    draws, tune, chains, cores, random_seed, progressbar, var_names, idata_kwargs, mp_ctx
        As in ``sample``.

    Returns
    -------
    What ``sample`` returns. The method is always ``"pools"``.

    Warns
    -----
    TwoStageWarning
        Once, if the result cannot be trusted. Weak pools are never sampled again.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> plan = pts.split(model, at="theta")
    >>> pools = pts.sample_stage1(plan, random_seed=1, progressbar=False)
    >>> idata = pts.sample_stage2(plan, pools, random_seed=1, progressbar=False)
    >>> idata.posterior["mu"].shape
    (4, 1000)
    """
    settings = arguments.stage2_settings(
        draws=draws, tune=tune, chains=chains, cores=cores, mp_ctx=mp_ctx
    )
    blueprint, client, data = opened(plan)
    ordered = matched(blueprint, unwrapped(pools))
    streamed = data is not None or (blueprint.has_data and ordered[0].record.source == "data")
    request = client.request(
        blueprint, var_names, idata_kwargs, count=draws * settings.chains, streamed=streamed
    )
    rng = arguments.generator(random_seed)
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        result = stage2_alone(
            blueprint, ordered, settings, request=request, rng=rng, progress=progress
        )
    _warn(UNTRUSTED, result.problems, result.groups["posterior"])
    return client.result(as_inference_data(blueprint, result, settings.tune, progress.seconds))


def _warn(headline: str, problems: list[str], held: Container[Any] = ()) -> None:
    if problems:
        warn(in_users_words("\n- ".join([headline, *problems]), held), TwoStageWarning)
