"""Models that several test modules sample. Reusing one reuses its compiled density."""

import numpy as np
import pymc as pm
import scipy.stats

from tests.harness import normal_normal

SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def noisy_groups(groups=12, noise=1.0, seed=0):
    """Estimates whose noise is about the spread of the groups, so that shrinkage is real."""
    rng = np.random.default_rng(seed)
    se = noise * rng.uniform(0.7, 1.4, groups)
    return rng.normal(rng.normal(2, 1, groups), se), se


def known_noise(y, se):
    with pm.Model() as model:
        mu, tau2 = pm.Normal("mu", 0, 5), pm.InverseGamma("tau2", 3, 2)
        pm.Normal("y", pm.Normal("theta", mu, tau2**0.5, shape=len(y)), se, observed=y)
    return model


def known_noise_answer(y, se, **options):
    def tau_prior(tau):
        return scipy.stats.invgamma(3, scale=2).logpdf(tau**2) + np.log(tau)

    return normal_normal(y, se, tau_prior, 5, **options)


def ragged_rows(sizes=(30, 50, 20, 40, 25), seed=0):
    """A group's rows do not depend on the sizes of the others."""
    rngs = [np.random.default_rng([seed, group]) for group in range(len(sizes))]
    y = [rng.normal(rng.normal(1, 1), 2, size) for rng, size in zip(rngs, sizes, strict=True)]
    return np.repeat(np.arange(len(sizes)), sizes), np.concatenate(y)


def ragged(idx=None, y=None, labels=None, mu_sd=10.0):
    """Equation 20 with tamer priors and its data in containers."""
    idx, y = ragged_rows() if idx is None else (idx, y)
    labels = list("abcdefghij")[: idx.max() + 1] if labels is None else labels
    with pm.Model(coords={"site": labels}) as model:
        rows, values = pm.Data("idx", idx), pm.Data("values", y)
        mu, tau2 = pm.Normal("mu", 0, mu_sd), pm.InverseGamma("tau2", 3, 2)
        theta = pm.Normal("theta", mu, tau2**0.5, dims="site")
        sigma2 = pm.InverseGamma("sigma2", 3, 8, dims="site")
        pm.Deterministic("tau", tau2**0.5)
        pm.Normal("y", theta[rows], sigma2[rows] ** 0.5, observed=values, shape=rows.shape)
    return model


def one_sigma():
    """A shared residual sd, and eight groups of which the last is empty."""
    rng, idx = np.random.default_rng(4), np.repeat(np.arange(7), 25)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.InverseGamma("tau2", 3, 4) ** 0.5, shape=8)
        y = rng.normal(rng.normal(0, 1.5, 8)[idx], 3)
        pm.Normal("y", theta[idx], pm.HalfNormal("sigma", 5), observed=y)
    return model
