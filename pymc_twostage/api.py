"""The functions that users call."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator

from pymc_twostage.compat import InferenceData
from pymc_twostage.display import Progress
from pymc_twostage.errors import SplitError, TwoStageWarning, listing
from pymc_twostage.fitting.request import request
from pymc_twostage.fitting.result import Clock, posterior
from pymc_twostage.fitting.rounds import Rounds
from pymc_twostage.plan import Plan, make_plan
from pymc_twostage.pools.pools import Pools
from pymc_twostage.process import available_cores, frozen_heap, one_blas_thread
from pymc_twostage.report.problems import stage1_problems
from pymc_twostage.stage1.runner import Settings

CHAINS, STAGE2_TUNE = 4, 500


def sample(
    draws: int = 1000,
    *,
    split: Any,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    target_accept: float = 0.8,
    idata_kwargs: Mapping[str, Any] | None = None,
    stage1_draws: int | Mapping[Hashable, int] | None = None,
    stage1_prior: Mapping[Any, Any] | None = None,
    store: Any = None,
    data: Any = None,
    executor: Any = None,
    repair: bool = True,
    kernels: bool = True,
    model: pm.Model | None = None,
) -> InferenceData:
    """Sample a hierarchical model in two stages, in place of ``pm.sample``.

    Parameters
    ----------
    draws, tune, chains
        Of stage 2, and so of the result. The defaults are 1,000, 500 and 4.
    split
        Where to cut: a per-group variable or Deterministic, its name, a list, or a dim's name.
    cores
        Threads in stage 1 and processes in stage 2; by default all. The draws do not depend on it.
    random_seed, progressbar, var_names, model
        As in ``pm.sample``.
    target_accept
        Of NUTS in stage 1. Groups that diverge are run again with a higher one.
    idata_kwargs
        ``log_likelihood``, ``log_prior``, ``include_transformed``, ``coords`` and ``dims``.
    stage1_draws
        Draws in each of a pool's 4 chains, or a mapping from label to that. By default
        ``draws``, and at least 1,000.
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
        Whether to use sufficient statistics and fused kernels for common likelihoods.

    Returns
    -------
    What ``pm.sample`` returns, with further groups that ``diagnose`` reads.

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
    clock, rng = Clock(), _generator(random_seed)
    sampling = _sampling(draws, tune, chains, cores)
    with clock.timing("rewrite"):
        plan = make_plan(pm.modelcontext(model), split, stage1_prior, _loader(data))
    wanted = request(plan, var_names, idata_kwargs, draws * sampling["chains"], data is not None)
    settings = _settings(
        plan, max(draws, 1000) if stage1_draws is None else stage1_draws, None, CHAINS, cores,
        target_accept, kernels, executor=executor, store=store,
    )  # fmt: skip
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        with clock.timing("stage 1"):
            rounds = Rounds(plan, settings, rng.spawn(1)[0], progress)
            pools = rounds.run(repair)
        idata, found = posterior(
            plan, pools, wanted, rng, progress, clock, rounds.true_change, **sampling
        )
    _warn("The two-stage result cannot be trusted.", found)
    return idata


def split(
    model: pm.Model | None = None,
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
    return make_plan(pm.modelcontext(model), at, stage1_prior, _loader(data))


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
    own number. Tuning starts at the group's mode and takes 150 or 400 iterations by default.
    The other arguments are those of ``sample``, but ``repair`` is off unless asked for: a group
    that a flat prior leaves improper then keeps a wide provisional prior, with a warning.
    """
    if data is not None and data is not plan._data:
        plan = plan._with_data(_loader(data))
    settings = _settings(
        plan, draws, tune, CHAINS if chains is None else chains, cores, target_accept, kernels,
        executor=executor, store=store, fingerprints=True,
    )  # fmt: skip
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        rounds = Rounds(plan, settings, _generator(random_seed).spawn(1)[0], progress)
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

    The arguments are those of ``sample``, and ``mp_ctx`` that of ``pm.sample``. Weak pools are
    reported with a ``TwoStageWarning``, never sampled again.
    """
    sampling, ordered = _sampling(draws, tune, chains, cores), plan._matched(Pools(pools))
    streamed = plan._data is not None or (
        plan._blueprint.has_data and ordered[0].record.source == "data"
    )
    wanted = request(plan, var_names, idata_kwargs, draws * sampling["chains"], streamed)
    with Progress(bool(progressbar)) as progress, one_blas_thread, frozen_heap():
        idata, found = posterior(
            plan, ordered, wanted, _generator(random_seed), progress, Clock(), None,
            mp_ctx=mp_ctx, **sampling,
        )  # fmt: skip
    _warn("The two-stage result cannot be trusted.", found)
    return idata


def _generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    return np.random.default_rng(get_random_generator(seed, copy=False).integers(2**63, size=2))


def _loader(data: Any) -> Any:
    if data is not None and not callable(data):
        raise TypeError(
            f"data= got a {type(data).__name__}. Pass a function from group label to "
            "{Data name: array}, or a pts.ParquetGroups."
        )
    return data


def _count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _sampling(
    draws: int, tune: int | None, chains: int | None, cores: int | None
) -> dict[str, int]:
    return {
        "draws": _count("draws", draws, 1),
        "tune": _count("tune", STAGE2_TUNE if tune is None else tune, 0),
        "chains": _count("chains", CHAINS if chains is None else chains, 1),
        "cores": _count("cores", available_cores() if cores is None else cores, 1),
    }


def _settings(
    plan: Plan, draws: Any, tune: int | None, chains: int, cores: int | None,
    target_accept: float, kernels: bool, **more: Any,
) -> Settings:  # fmt: skip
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
            [_count("The number of stage 1 draws", by_label[label], 4) for label in plan.groups]
        ),
        None if tune is None else _count("tune", tune, 1),
        _count("chains", chains, 1),
        target_accept,
        kernels,
        _count("cores", available_cores() if cores is None else cores, 1),
        data=plan._data,
        **more,
    )


def _warn(headline: str, found: list[str]) -> None:
    if found:
        warnings.warn("\n- ".join([headline, *found]), TwoStageWarning, stacklevel=3)
