"""Everyday likelihoods with an index vector, as graphs with values for their inputs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

FAMILIES = {
    "bernoulli": lambda eta, s: pm.Bernoulli.dist(logit_p=eta),
    "probit": lambda eta, s: pm.Bernoulli.dist(p=pm.math.invprobit(eta)),
    "poisson": lambda eta, s: pm.Poisson.dist(pt.exp(eta)),
    "negative_binomial": lambda eta, s: pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=s),
    "ordered": lambda eta, s: pm.OrderedLogistic.dist(eta, s * np.arange(-1.0, 3.0)),
    "categorical": lambda eta, s: pm.Categorical.dist(logit_p=eta[:, None] * s * np.arange(3)),
    "student": lambda eta, s: pm.StudentT.dist(nu=3 + s, mu=eta, sigma=s),
    "gamma": lambda eta, s: pm.Gamma.dist(alpha=s, beta=s / pt.exp(eta)),
    "normal": lambda eta, s: pm.Normal.dist(eta, s),
    "censored": lambda eta, s: pm.Censored.dist(pm.Normal.dist(eta, s), lower=0, upper=None),
    "zero_inflated": lambda eta, s: pm.ZeroInflatedPoisson.dist(pt.sigmoid(s), pt.exp(eta)),
}
OUTCOMES = {"bernoulli": (0, 2), "probit": (0, 2), "categorical": (0, 3), "gamma": (1, 5)}


def likelihood(family, rows=60, groups=5):
    """Each group's log-likelihood, its parameters, and a value for every input."""
    rng = np.random.default_rng(0)
    a, b, log_s = pt.dvector("a"), pt.dvector("b"), pt.dscalar("log_s")
    x, g = pt.dmatrix("x"), pt.lvector("g")
    dist = FAMILIES[family](a[g] + x @ b, pt.exp(log_s))
    y = pt.vector("y", dtype=dist.dtype)
    values = {
        a: rng.normal(size=groups),
        b: rng.normal(size=3) / 3,
        log_s: np.array(0.3),
        x: rng.normal(size=(rows, 3)),
        g: np.sort(rng.integers(groups, size=rows)),
        y: rng.integers(*OUTCOMES.get(family, (0, 5)), size=rows).astype(y.dtype),
    }
    return pt.zeros_like(a)[g].inc(pm.logp(dist, y)), [a, b, log_s], values
