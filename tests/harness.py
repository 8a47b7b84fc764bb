"""The two yardsticks: equal log densities for rewrites, and close posteriors for samplers."""

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import clone_replace

import pymc_twostage as pts
from pymc_twostage.compat import without_c_compiler
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.rewrite.proof.slots import Block
from tests.recorded import summary

QUIET = {"random_seed": 1, "progressbar": False}


def fit(model, split="theta", method="pools", **options):
    """The method is pinned, so that no handover can hide its failure."""
    return pts.sample(split=split, model=model, method=method, **(QUIET | options))


def flat_draws(idata, name):
    values = idata.posterior[name].values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def assert_matches(idata, reference, names):
    """Medians within 0.1 sd and 80% intervals within 10%.

    ``reference`` is a fit, or has draws or a recorded summary for each name.
    """
    for name in names:
        theirs = reference[name] if isinstance(reference, dict) else flat_draws(reference, name)
        theirs = theirs if isinstance(theirs, dict) else summary(theirs)
        ours = summary(flat_draws(idata, name))
        shift = abs(ours["median"] - theirs["median"]) / theirs["sd"]
        width = abs((ours["high"] - ours["low"]) / (theirs["high"] - theirs["low"]) - 1)
        assert shift.max() < 0.1, f"the median of {name} is off by {shift.max():.2f} sd"
        assert width.max() < 0.1, f"the width of {name} is off by {width.max():.0%}"


def assert_same_result(idata, recorded, heavy_tailed=()):
    """The same variables and dims, means within 4.5 standard errors, and sds within 15%.

    No sampler knows the sd of a ``heavy_tailed`` variable that well, so its 80% interval counts.
    """
    layout = {name: array.dims for name, array in idata.posterior.data_vars.items()}
    assert layout == {name: tuple(theirs["dims"]) for name, theirs in recorded.items()}
    ess = pts.diagnose(idata).parameters.ess
    for name, theirs in recorded.items():
        ours = summary(flat_draws(idata, name))
        our_ess = ess[(ess.index == name) | ess.index.str.startswith(f"{name}[")].to_numpy()
        error = np.sqrt(ours["sd"] ** 2 / our_ess + theirs["sd"] ** 2 / theirs["ess"])
        assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * error).all(), name
        widths = [
            one["high"] - one["low"] if name in heavy_tailed else one["sd"]
            for one in (ours, theirs)
        ]
        np.testing.assert_allclose(*widths, rtol=0.15, err_msg=name)


def model_logp(model, values):
    """PyMC's own log density at values on the variables' own scale, without our evaluator."""
    return compiled_logp(model)(values)


@without_c_compiler()
def compiled_logp(model):
    """``model_logp`` as a function of the values. Compiling takes far longer than a call."""
    plain = pm.logprob.conditional_logp(
        (inputs := {rv: rv.type(rv.name) for rv in model.free_RVs})
        | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    )
    potentials = clone_replace(model.potentials, inputs) if model.potentials else []
    terms = [*plain.values(), *potentials]
    dims = any(hasattr(rv.type, "dims") for rv in inputs)
    mode = pytensor.compile.Mode("py", "fast_compile" if dims else None)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = pytensor.function(
            list(inputs.values()), terms, mode=mode, on_unused_input="ignore"
        )

    def logp(values):
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):  # a scan compiles only now
            terms = function(*(np.asarray(values[rv.name], rv.dtype) for rv in inputs))
        return sum(map(np.sum, terms))

    return logp


def assert_equivalent(model, plan):
    """The groups' models and the stage 2 terms add up to the full model, up to a constant."""
    blueprint = plan._blueprint
    joint, env = blueprint.joint, blueprint.joint.env
    groups = [compiled_logp(plan.group_model(label)) for label in plan.groups]
    whole, rng, gaps = compiled_logp(model), np.random.default_rng(7), []
    for _ in range(2):
        point = joint.jittered(rng, 0.3)
        # Group models hold shared parameters at their initial values.
        point |= {var.value: env.point[var.value] for var in blueprint.roles.shared}
        names = [rv.name for rv in model.free_RVs]
        own = dict(zip(names, env.at([joint.outputs[n] for n in names], point), strict=True))
        total = sum(map(np.sum, env.at(list(joint.log_volume.values()), point)))
        for parts in blueprint.stage2_parts.values():
            total += sum(map(np.sum, env.at(parts, point)))
        for n, group in enumerate(groups):
            values = {}
            for var in blueprint.pooled:
                dim, axis = blueprint.layout(var)
                part = np.moveaxis(point[var.value], dim, 0)[Block([n], None).positions(axis)]
                values[var.name] = part[0] if axis.is_groups else part
            total += group(values)
        for name in blueprint.predicted.variables:
            value = model[name].type()
            given = dict(zip(model.free_RVs, own.values(), strict=True))
            given[value] = given.pop(model[name])
            total += np.sum(evaluate([pm.logp(model[name], value)], given)[0])
        gaps.append(whole(own) - total)
    assert np.isfinite(gaps).all()
    np.testing.assert_allclose(gaps[0], gaps[1], atol=1e-4)


def normal_normal(y, se, tau_prior, mu_sd, size=200_000, seed=0):
    """Exact draws for ``y ~ N(theta, se)``, ``theta ~ N(mu, tau)``, ``mu ~ N(0, mu_sd)``.

    ``tau`` comes from a fine grid of its marginal posterior; the rest is in closed form.
    """
    rng, tau = np.random.default_rng(seed), np.geomspace(1e-4, 1e3, 6000)
    variance = se**2 + tau[:, None] ** 2
    precision = (1 / variance).sum(axis=1) + mu_sd**-2
    mean = (y / variance).sum(axis=1) / precision
    log_marginal = (
        mean**2 * precision - np.log(precision) - (y**2 / variance + np.log(variance)).sum(1)
    )
    log_mass = log_marginal / 2 + tau_prior(tau) + np.log(tau)
    mass = np.exp(log_mass - log_mass.max())
    pick = rng.choice(len(tau), size, p=mass / mass.sum())
    mu, tau = rng.normal(mean[pick], precision[pick] ** -0.5), tau[pick]
    pull = (tau**2 / variance[pick].T).T
    theta = rng.normal(mu[:, None] + pull * (y - mu[:, None]), np.sqrt(pull) * se)
    return {"mu": mu, "tau": tau, "tau2": tau**2, "theta": theta}
