"""The functions that users call."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_twostage.arguments import (
    CHAINS,
    count,
    generator,
    loader,
    process_context,
    read_arguments,
    silenced,
    stage2_sizes,
    started_at,
)
from pymc_twostage.clients.client import client_of, with_client
from pymc_twostage.clients.recognise import client_for
from pymc_twostage.compat import InferenceData
from pymc_twostage.display import Progress
from pymc_twostage.errors import SplitError, TwoStageWarning, listing, warn
from pymc_twostage.fitting.result import Clock, posterior
from pymc_twostage.fitting.rounds import Rounds
from pymc_twostage.levels import finest, plan_at
from pymc_twostage.plan import Plan
from pymc_twostage.pools.pools import Pools
from pymc_twostage.process import available_cores, frozen_heap, one_blas_thread
from pymc_twostage.report.problems import stage1_problems
from pymc_twostage.stage1.settings import USUAL_DRAWS, Settings, default_draws


def sample(
    draws: int = 1000,
    *,
    split: Any = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool | str = True,
    var_names: Sequence[str] | None = None,
    target_accept: float | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    stage1_draws: int | Mapping[Hashable, int] | None = None,
    stage1_prior: Mapping[Any, Any] | None = None,
    store: Any = None,
    data: Any = None,
    executor: Any = None,
    repair: bool = True,
    kernels: bool = True,
    model: Any = None,
    **kwargs: Any,
) -> InferenceData:
    """Sample a hierarchical model in two stages, in place of ``pm.sample``.

    Parameters
    ----------
    draws, tune, chains
        Of stage 2, and so of the result. The defaults are 1,000, 500 and 4.
    split
        Where to cut: a per-group variable or Deterministic, its name, a list, or a dim's name.
        For Bambi and HSSM, a grouping factor or a term. By default the best level, which is logged.
    cores
        Threads in stage 1 and processes in stage 2; by default all. The draws do not depend on it.
    random_seed, progressbar, var_names
        As in ``pm.sample``.
    target_accept
        Of NUTS in stage 1; by default 0.8. Groups that diverge are run again with a higher one.
    idata_kwargs
        ``log_likelihood``, ``log_prior``, ``include_transformed``, ``coords`` and ``dims``.
    stage1_draws
        Draws in each of a pool's 4 chains, or a mapping from label to that. By default
        ``draws`` if that is over 1,000. Else 1,000, or fewer for thousands of groups.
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
        Whether to use stand-ins, sufficient statistics and fused kernels for the likelihood.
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
        Before any sampling, if the model cannot be split.

    Warns
    -----
    TwoStageWarning
        Once, if the result cannot be trusted.

    Examples
    --------
    >>> with model:
    ...     idata = pts.sample(split="theta")
    """
    clock, rng = Clock(), generator(random_seed)
    sampling = stage2_sizes(draws, tune, chains, cores)
    client = client_for(model)
    given = read_arguments(client.take_options(kwargs), target_accept)
    with clock.timing("rewrite"), silenced(given.quiet):
        model = started_at(client.model, {**client.initvals, **given.initvals})
        plan = plan_at(model, client.level(split), stage1_prior, loader(data))
        if data is None and not stage1_prior and not isinstance(stage1_draws, Mapping):
            plan = finest(plan, model, store)
    total = draws * sampling["chains"]
    wanted = client.request(plan, var_names, idata_kwargs, total, data is not None)
    usual = default_draws(draws, len(plan.groups))
    settings = _settings(
        plan,
        draws=usual if stage1_draws is None else stage1_draws,
        tune=None,
        chains=CHAINS,
        cores=cores,
        target_accept=given.target_accept,
        kernels=kernels,
        executor=executor,
        store=store,
        reduced=stage1_draws is None and usual < USUAL_DRAWS,
    )
    progress = Progress(bool(progressbar) and not given.quiet)
    with silenced(given.quiet), progress, one_blas_thread, frozen_heap():
        with clock.timing("stage 1"):
            rounds = Rounds(plan, settings, rng.spawn(1)[0], progress, sampling)
            pools = rounds.run(repair)
        finish = partial(posterior, plan, pools, wanted, rng, progress, clock, rounds.true_change)
        idata, found = finish(rounds.model, rounds.joint, mp_ctx=given.mp_ctx, **sampling)
        if found and repair and rounds.join():
            idata, found = finish(rounds.model, rounds.joint, **sampling)
    _warn("The two-stage result cannot be trusted.", given.worth_a_warning(found))
    return client.result(idata)


def split(
    model: Any = None,
    at: Any = None,
    *,
    stage1_prior: Mapping[Any, Any] | None = None,
    data: Any = None,
) -> Plan:
    """Cut a model into one small model per group. It samples nothing and changes nothing.

    The rewrite is checked against the model's own log density before it is returned.
    ``at`` is what ``sample`` calls ``split``; the other arguments are as there.

    Examples
    --------
    >>> plan = pts.split(model, at="theta")
    >>> idata = pts.sample_stage2(plan, pts.sample_stage1(plan))
    """
    client = client_for(model)
    model = started_at(client.model, client.initvals)
    return with_client(plan_at(model, client.level(at), stage1_prior, loader(data)), client)


def sample_stage1(
    plan: Plan,
    draws: int | Mapping[Hashable, int] = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    target_accept: float = 0.8,
    store: Any = None,
    data: Any = None,
    executor: Any = None,
    repair: bool = False,
    kernels: bool = True,
) -> Pools:
    """Sample each group's model, and return the pools.

    ``draws``, ``tune`` and ``chains`` are per group, and ``draws`` may map each label to its
    own number. Tuning starts at the group's mode and takes 80 to 400 iterations by default.
    The other arguments are those of ``sample``, but ``repair`` is off unless asked for: a group
    that a flat prior leaves improper then keeps a wide provisional prior, with a warning.
    """
    if data is not None and data is not plan._data:
        plan = plan._with_data(loader(data))
    settings = _settings(
        plan,
        draws,
        tune,
        chains=CHAINS if chains is None else chains,
        cores=cores,
        target_accept=target_accept,
        kernels=kernels,
        executor=executor,
        store=store,
        fingerprints=True,
    )
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        rounds = Rounds(plan, settings, generator(random_seed).spawn(1)[0], progress)
        rounds.run(repair)
        pools = Pools(dict(zip(plan.groups, rounds.measured(), strict=True)))
    _warn("Stage 1 had trouble.", stage1_problems(pools._pools))
    return pools


def sample_stage2(
    plan: Plan,
    pools: Mapping[Hashable, Any],
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    mp_ctx: Any = None,
) -> InferenceData:
    """Sample the full posterior from the pools, without evaluating the likelihood.

    The arguments are those of ``sample``. Weak pools are reported with a ``TwoStageWarning``,
    never sampled again.
    """
    sampling, ordered = stage2_sizes(draws, tune, chains, cores), plan._matched(Pools(pools))
    streamed = plan._data is not None or (
        plan._blueprint.has_data and ordered[0].record.source == "data"
    )
    client = client_of(plan)
    wanted = client.request(plan, var_names, idata_kwargs, draws * sampling["chains"], streamed)
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        idata, found = posterior(
            plan,
            ordered,
            wanted,
            generator(random_seed),
            progress,
            Clock(),
            true_change=None,
            model=None,
            joint=None,
            mp_ctx=process_context(mp_ctx),
            **sampling,
        )
    _warn("The two-stage result cannot be trusted.", found)
    return client.result(idata)


def _settings(
    plan: Plan,
    draws: Any,
    tune: int | None,
    chains: int,
    cores: int | None,
    target_accept: float,
    kernels: bool,
    **more: Any,
) -> Settings:
    if not plan._blueprint.has_data:
        raise SplitError(
            "The model has no observed variable, so there is no stage 1 to sample. Add the "
            "likelihood, or bring pools with Pools.from_inferencedata."
        )
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    by_label = draws if isinstance(draws, Mapping) else dict.fromkeys(plan.groups, draws)
    if missing := [label for label in plan.groups if label not in by_label]:
        raise ValueError(f"The stage 1 draws have no entry for group {listing(missing)}. Add one.")
    return Settings(
        np.array(
            [count("The number of stage 1 draws", by_label[label], 4) for label in plan.groups]
        ),
        None if tune is None else count("tune", tune, 1),
        count("chains", chains, 1),
        target_accept,
        kernels,
        count("cores", available_cores() if cores is None else cores, 1),
        data=plan._data,
        **more,
    )


def _warn(headline: str, found: list[str]) -> None:
    if found:
        warn("\n- ".join([headline, *found]), TwoStageWarning)
