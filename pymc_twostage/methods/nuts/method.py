"""``method="full"``: NUTS on the whole model, in transported coordinates. It takes any model.

One with discrete variables or without a gradient gets PyMC's own steps.
"""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.graphs.walk import Array, substitute
from pymc_twostage.methods.nuts.sampling import (
    NoDensity,
    WrongDensity,
    scattered,
    transported_chains,
)
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.methods.run import Run
from pymc_twostage.results.assemble import computed
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.reading import Reading, as_written, deep_graphs

TITLE = "NUTS on the whole model"


def why_not(run: Run[Reading]) -> str | None:
    """The reason that the method does not apply, if there is one."""
    return None if run.first.data is None else "it needs all rows in memory, and data= streams them"


def sample(run: Run[Reading]) -> Result:
    """Chains on the model's own variables, whatever a split has made of them."""
    with run.progress.timing("sampling"), deep_graphs():
        run.progress.phase("Fitting the coordinates", 1)
        reading = run.blueprint
        reading = as_written(reading.model) if isinstance(reading, Blueprint) else reading
        try:
            draws = _by_nutpie(run, reading, run.first.kernels)
        except NoDensity as reason:
            run.progress.note(f"Using PyMC's own steps, as {reason}.")
            draws = _by_pymc(run, reading)
    return run.result(draws)


def _by_nutpie(run: Run[Reading], reading: Reading, kernels: bool) -> Draws:
    with without_c_compiler():
        try:
            whole, (x, stats, tune) = transported_chains(
                reading.joint, run.second, run.rng, run.progress, TITLE, kernels=kernels
            )
        except WrongDensity:
            if not kernels:
                raise
            return _by_nutpie(run, reading, kernels=False)
        stats["lp"] -= whole.computed([whole.log_jacobian], x)[0]
        return Draws(whole.values(x), stats, run.second.chains, reading, tune)


def _by_pymc(run: Run[Reading], reading: Reading) -> Draws:
    """The draws of the step methods that ``pm.sample`` chooses."""
    whole = WholeModel(reading.joint, as_written=reading.joint.variables.values())
    second, names = run.second, list(whole.joint.variables)
    starts = scattered(
        whole, second.starts or [{}] * second.chains, 0.0 if second.starts else 1.0, run.rng
    )
    at_starts = whole.values(starts)
    nuts = {"target_accept": second.target_accept, "max_treedepth": second.max_treedepth}
    nuts = {name: value for name, value in nuts.items() if value is not None}
    run.progress.phase("PyMC on the whole model", second.chains * (second.tune + second.draws))
    with _pymc_silenced():
        has_nuts = bool(nuts) and _assigns_nuts(reading.model)
        idata = pm.sample(
            second.draws,
            tune=second.tune,
            chains=second.chains,
            cores=min(second.cores, second.chains),
            mp_ctx=second.mp_ctx,
            model=reading.model,
            initvals=[{name: at_starts[name][n] for name in names} for n in range(second.chains)],
            nuts_sampler="pymc",
            init="adapt_diag",
            var_names=names,
            random_seed=run.rng,
            callback=lambda **_: run.progress.advance(1),
            progressbar=False,
            compute_convergence_checks=False,
            **({"nuts": nuts} if nuts and has_nuts else {}),
        )
    lead = second.chains, second.draws
    if idata.posterior[names[0]].shape[:2] != lead:  # pm.sample swallows Ctrl-C
        raise KeyboardInterrupt
    count = second.chains * second.draws
    values = {
        name: idata.posterior[name].values.reshape(count, *idata.posterior[name].shape[2:])
        for name in names
    }
    stats = {
        str(name): array.values.ravel()
        for name, array in idata.sample_stats.data_vars.items()
        if array.shape == lead
    }
    # NUTS reports the density before the other steps have moved, and they report none.
    stats["lp"] = _log_densities(reading.joint, values, count)
    stats.setdefault("diverging", np.zeros(count, bool))
    return Draws(values, stats, second.chains, reading)


def _assigns_nuts(model: pm.Model) -> bool:
    """Whether ``pm.sample`` gives NUTS to some variable, without which it refuses its settings."""
    _, chosen = assign_step_methods(model)
    return pm.NUTS in chosen


def _log_densities(joint: Joint, values: Mapping[str, Array], count: int) -> Array:
    parts = [part for term in joint.terms.values() for part in term.parts]
    parts += [substitute([v.jacobian], {v.raw: v.forward})[0] for v in joint.variables.values()]
    draws = {var.value: values[name] for name, var in joint.variables.items()}
    return computed(joint.env, pt.add(0.0, *(part.sum() for part in parts)), draws, count)


@contextmanager
def _pymc_silenced() -> Iterator[None]:
    """Its log would run through our progress bar, and we make its checks ourselves."""
    logger = logging.getLogger("pymc.sampling.mcmc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork|Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)
