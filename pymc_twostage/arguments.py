"""What the arguments of ``pm.sample`` mean here: each is honoured, harmless or refused."""

import logging
import multiprocessing
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict
from pymc.step_methods import STEP_METHODS
from pymc.util import get_random_generator, get_untransformed_name, is_transformed_name

from pymc_twostage.aliases import Loader, Name, ProcessContext, Seed, Stage1Draws
from pymc_twostage.compat import model_with, without_c_compiler
from pymc_twostage.errors import listing, warn
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.packing import Point
from pymc_twostage.report.problems import is_about_chains
from pymc_twostage.runtime.display import log
from pymc_twostage.runtime.process import available_cores
from pymc_twostage.samplers.settings import Stage2Settings

CHAINS, STAGE2_TUNE = 4, 500

HONOURED = ("initvals", "start", "quiet", "mp_ctx", "compute_convergence_checks")
# These say how to start, tune, compile or display a sampler. None can change the posterior.
HARMLESS = (
    *("init", "n_init", "jitter_max_retries", "nuts_sampler", "blas_cores", "backend"),
    *("compile_kwargs", "progressbar_theme", "keep_warning_stat"),
)
# For each, the one value that we can serve, and why no other.
REFUSED = {
    "return_inferencedata": (
        True,
        "The draws are put together after sampling, so there is no MultiTrace. "
        "Read them from the result's posterior.",
    ),
    "trace": (
        None,
        "The draws are put together after sampling, so no backend can record them. "
        "store= keeps stage 1 on disk, and to_netcdf saves the result.",
    ),
    "callback": (
        None,
        "The draws are put together after sampling, so there is none to pass to it. "
        "To watch stage 2, give it to pm.sample with plan.stage2_model and plan.steps.",
    ),
    "discard_tuned_samples": (
        True,
        "Each stage tunes on a model of its own, so there are no warm-up draws of yours to keep.",
    ),
}
NUTS_SAMPLERS = (None, "pymc", "nutpie", "numpyro", "blackjax")
# What the NUTS of PyMC, nutpie, NumPyro and BlackJAX call the two settings that are honoured.
ACCEPT_NAMES = "target_accept", "target_accept_prob"
DEPTH_NAMES = "max_treedepth", "maxdepth", "max_tree_depth", "max_num_doublings"
# Their other settings, which are harmless as well.
NUTS_TUNING = (
    *DEPTH_NAMES,
    *("early_max_treedepth", "step_scale", "scaling", "is_cov", "potential"),
    *("integrator", "Emax", "gamma", "k", "t0", "adapt_step_size", "step_rand", "dtype"),
    *("mindepth", "max_energy_error", "adaptation", "low_rank_modified_mass_matrix"),
    *("mass_matrix_eigval_cutoff", "mass_matrix_gamma", "transform_adapt", "gradient_backend"),
    *("dense_mass", "step_size", "adapt_mass_matrix", "chain_method", "jitter"),
    *("postprocessing_backend", "postprocessing_vectorize", "backend"),
)
NUTS_HOLDERS = ("step", "nuts", "nuts_sampler_kwargs")


@dataclass(frozen=True)
class Arguments:
    """Those arguments of ``pm.sample`` that have an effect here, beyond the named ones."""

    target_accept: float | None
    max_treedepth: int | None
    initvals: list[Mapping[Name, Any]]  # one for each chain, or for all
    quiet: bool
    convergence_checks: bool

    def worth_a_warning(self, problems: list[str]) -> list[str]:
        """Without convergence checks, what R-hat and ESS could not show later is still told."""
        if self.convergence_checks:
            return problems
        return [problem for problem in problems if not is_about_chains(problem)]


def read_arguments(given: Mapping[str, Any], target_accept: float | None) -> Arguments:
    """Check the ``**kwargs`` of ``sample``, and keep what matters."""
    _refuse_unknown(given)
    for name, (served, reason) in REFUSED.items():
        if name in given and given[name] != served:
            raise ValueError(f"pts.sample takes only {name}={served!r}. {reason}")
    if given.get("nuts_sampler") not in NUTS_SAMPLERS:
        raise ValueError(
            f"nuts_sampler={given['nuts_sampler']!r} is unknown. Leave it out: it has no effect."
        )
    settings = _nuts_settings(given)
    accept = _one_value(ACCEPT_NAMES, [("target_accept", target_accept), *settings])
    depth = _one_value(DEPTH_NAMES, settings)
    return Arguments(
        target_accept=None if accept is None else acceptance(accept),
        max_treedepth=None if depth is None else count("max_treedepth", depth, 1),
        initvals=_initvals(given.get("initvals") or given.get("start")),
        quiet=bool(given.get("quiet")),
        convergence_checks=bool(given.get("compute_convergence_checks", True)),
    )


def started_at(model: pm.Model, initvals: Mapping[Name, Any]) -> pm.Model:
    """The model with these initial values in place of its own, which stay as they are."""
    return _started(model, initvals)[0] if initvals else model


def raw_starts(model: pm.Model, initvals: Sequence[Mapping[Name, Any]], chains: int) -> list[Point]:
    """For each chain the raw values that the user gave, by the names of PyMC's value variables."""
    if len(initvals) not in (0, 1, chains):
        warn(f"initvals has {len(initvals)} starts for {chains} chains, which take them in turn.")
    starts = [_started(model, given)[1] if given else {} for given in initvals]
    return (starts * chains)[:chains]


def _started(model: pm.Model, initvals: Mapping[Name, Any]) -> tuple[pm.Model, Point]:
    free = [rv.name for rv in model.free_RVs]
    starts: dict[Any, Any] = {}
    for key, value in initvals.items():
        name = key if isinstance(key, str) else getattr(key, "name", None) or repr(key)
        plain = get_untransformed_name(name) if is_transformed_name(name) else name
        if plain not in model:
            raise ValueError(f"initvals has {name!r}. The free variables are {listing(free, 20)}.")
        if model[plain].name in free:  # a point from find_MAP has the Deterministics too
            starts |= convert_str_to_rv_dict(model, {name: value})
    started = model_with(model, rvs_to_initial_values=model.rvs_to_initial_values | starts)
    point, names = _checked_start(started), [model.rvs_to_values[rv].name for rv in starts]
    return started, {name: point[name] for name in names}


@contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    """Hold back the log, but not warnings, if ``quiet``."""

    def keep(record: logging.LogRecord) -> bool:
        return not quiet

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)


def generator(seed: Seed | None) -> np.random.Generator:
    """The source of all draws. As in ``pm.sample``, a ``Generator`` is copied and not advanced."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    return np.random.default_rng(get_random_generator(seed).integers(2**63, size=2))


def loader(data: Loader | None) -> Loader | None:
    if data is not None and not callable(data):
        raise TypeError(
            f"data= got a {type(data).__name__}. Pass a function from group label to "
            "{Data name: array}, or a pts.ParquetGroups."
        )
    return data


def method_of(name: object, known: Iterable[str]) -> str:
    names = ["auto", *known]
    if not isinstance(name, str) or name not in names:
        raise ValueError(
            f"method={name!r} is unknown. Choose from {listing(names)}.{_hint(str(name), names)}"
        )
    return name


def count(name: str, value: object, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def stage1_draws_of(draws: Stage1Draws, labels: Sequence[Hashable]) -> Array:
    """The draws in each chain of each group's pool."""
    by_label = draws if isinstance(draws, Mapping) else dict.fromkeys(labels, draws)
    if missing := [label for label in labels if label not in by_label]:
        raise ValueError(f"The stage 1 draws have no entry for group {listing(missing)}. Add one.")
    return np.array([count("The number of stage 1 draws", by_label[label], 4) for label in labels])


def acceptance(target_accept: float) -> float:
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    return target_accept


def core_count(cores: int | None) -> int:
    return count("cores", available_cores() if cores is None else cores, 1)


def stage2_settings(
    *,
    draws: int,
    tune: int | None,
    chains: int | None,
    cores: int | None,
    mp_ctx: ProcessContext | None,
) -> Stage2Settings:
    return Stage2Settings(
        draws=count("draws", draws, 1),
        tune=count("tune", STAGE2_TUNE if tune is None else tune, 0),
        chains=count("chains", CHAINS if chains is None else chains, 1),
        cores=core_count(cores),
        mp_ctx=_process_context(mp_ctx),
        default_tune=tune is None,
    )


def _process_context(mp_ctx: ProcessContext | None) -> ProcessContext | None:
    """``mp_ctx``, checked now because it is first used after stage 1."""
    methods = multiprocessing.get_all_start_methods()
    if mp_ctx is None or mp_ctx in methods or hasattr(mp_ctx, "get_start_method"):
        return mp_ctx
    raise ValueError(
        f"mp_ctx must be a multiprocessing context or one of {listing(methods)}, not {mp_ctx!r}."
    )


def _checked_start(model: pm.Model) -> Point:
    with without_c_compiler(), np.errstate(all="ignore"):
        shapes = model.eval_rv_shapes()
        try:
            point = model.initial_point(random_seed=0)
        except (ValueError, TypeError, AssertionError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"initvals do not fit their variables: {reason}") from error
    for name, value in point.items():
        if value.shape != tuple(shapes[name]) or not np.isfinite(value).all():
            raise ValueError(
                f"initvals gives {name!r} a value of the wrong shape, or outside its support."
            )
    return point


def _refuse_unknown(given: Mapping[str, Any]) -> None:
    step_settings = [method.name for method in STEP_METHODS]
    known = [*HONOURED, *HARMLESS, *REFUSED, *NUTS_HOLDERS, *NUTS_TUNING, *step_settings]
    for name in given:
        if name not in known:
            ours = [
                "split",
                "method",
                "draws",
                "chains",
                "random_seed",
                "target_accept",
                "stage1_draws",
            ]
            raise TypeError(f"pts.sample has no argument {name!r}.{_hint(name, ours + known)}")


def _hint(name: str, known: Sequence[str]) -> str:
    near = get_close_matches(str(name), known, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _nuts_settings(given: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each setting of NUTS with its name, from all the places where ``pm.sample`` takes them."""
    found = list(given.items())
    for step in _nuts_steps(given.get("step")):
        found += [("target_accept", step.target_accept), ("max_treedepth", step.max_treedepth)]
    for holder in ("nuts", "nuts_sampler_kwargs"):
        settings = dict(given.get(holder) or {})
        settings |= settings.pop("nuts_kwargs", None) or {}  # PyMC 5's way to NumPyro
        for name in settings:
            if name not in (*ACCEPT_NAMES, *NUTS_TUNING):
                hint = _hint(name, ["target_accept", *NUTS_TUNING]) or " Leave it out."
                raise TypeError(f"{holder} has {name!r}, which pts.sample does not know.{hint}")
        found += settings.items()
    return found


def _one_value(names: Sequence[str], settings: Sequence[tuple[str, Any]]) -> Any:
    """The value of the setting that has these names, or None if it is not given."""
    values = sorted({value for name, value in settings if name in names and value is not None})
    if len(values) > 1:
        raise ValueError(f"{names[0]} is given as {listing(values)}. Give it once.")
    return values[0] if values else None


def _nuts_steps(step: object) -> list[pm.NUTS]:
    if step is None:
        return []
    steps = list(step) if isinstance(step, list | tuple) else getattr(step, "methods", [step])
    if others := [type(one).__name__ for one in steps if not isinstance(one, pm.NUTS)]:
        raise ValueError(
            f"step={others[0]} is bound to the full model, which neither stage samples. Leave "
            "step out; printing pts.split(model) shows the step that each variable gets."
        )
    return steps


def _initvals(initvals: Any) -> list[Mapping[Name, Any]]:
    starts = list(initvals) if isinstance(initvals, list | tuple) else [initvals]
    for start in starts:
        if start and not isinstance(start, Mapping):
            raise TypeError(
                f"initvals must map variables to values, or list such maps, not {start!r}."
            )
    return [start or {} for start in starts] if any(starts) else []
