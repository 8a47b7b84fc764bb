"""Small models with each form of prior that the transport map reads."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

rng = np.random.default_rng(0)
SUBJECT, ITEM = np.divmod(np.arange(30 * 4), 4)
X = np.c_[np.ones(120), rng.normal(size=120)]
Y = rng.normal((X * rng.normal(0, 1, (30, 2))[SUBJECT]).sum(1) + rng.normal(size=4)[ITEM], 0.5)


def root(name="chol"):
    return pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]


def observe(effects, rest=0.0):
    pm.Normal("y", (X * effects[SUBJECT]).sum(1) + rest, 0.5, observed=Y)


def non_centred():
    observe(pm.Normal("b", shape=2) + pm.HalfNormal("sd", shape=2) * pm.Normal("z", shape=(30, 2)))


def separate_slopes():
    """As Bambi writes them."""
    first, second = (pm.Normal(f"z{k}", shape=30) * pm.HalfNormal(f"sd{k}") for k in range(2))
    pm.Normal("y", pm.Normal("b") + first[SUBJECT] + second[SUBJECT] * X[:, 1], 0.5, observed=Y)


def scaled_slices():
    z, sd = pm.Normal("z", 0, 2, shape=(2, 30)), pm.HalfNormal("sd", shape=2)
    pm.Normal("y", z[0][SUBJECT] * sd[0] + X[:, 1] * z[1, SUBJECT] / sd[1], 0.5, observed=Y)


def correlated():
    observe(pm.Normal("b", shape=2) + pm.Normal("z", shape=(30, 2)) @ root().T)


def correlated_from_the_left():
    observe(pm.HalfNormal("scale") * pt.dot(root(), pm.Normal("z", shape=(2, 30))).T)


def centred_and_crossed():
    items = pm.Normal("items", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    observe(
        pm.MvNormal("effects", pm.Normal("b", shape=2), chol=root(), shape=(30, 2)), items[ITEM]
    )


def nested():
    outer = pm.Normal("outer", pm.Normal("mu"), pm.HalfNormal("tau"), shape=(5, 2))
    observe(pm.Normal("inner", outer[np.arange(30) % 5], pm.HalfNormal("sd", shape=2)))


def spline():
    basis = np.cos(np.outer(X[:, 1], np.arange(6)))
    pm.Normal("y", pm.HalfNormal("sd") * (basis @ pm.Normal("z", shape=6)), 0.5, observed=Y)


def matches():
    strength = pm.ZeroSumNormal("strength", pm.HalfNormal("sd"), shape=30)
    pm.Normal("y", strength[SUBJECT] - strength[np.roll(SUBJECT, 7)], 0.5, observed=Y)


def other_families():
    items = pm.StudentT("items", 4, mu=pm.Normal("mu"), sigma=pm.HalfNormal("tau"), shape=4)
    scales = pm.LogNormal("scales", pm.Normal("centre"), pm.HalfNormal("spread"), shape=30)
    shift = pm.Laplace("shift", 0, pm.HalfNormal("width"), shape=2)
    pm.Normal("y", items[ITEM] + X @ shift, scales[SUBJECT], observed=Y)


def three_correlated():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    effects = pm.Normal("z", shape=(4, 3)) @ chol.T
    pm.Poisson("y", pt.exp((np.c_[X, X[:, 1] ** 2] * effects[ITEM]).sum(1) / 3), observed=Y > 0)


def without_levels():
    pm.Normal("y", X @ pm.Normal("b", shape=2), pm.HalfNormal("sigma"), observed=Y)


# Given their scales, the effects of these are exactly Normal.
GAUSSIAN = [
    *(non_centred, separate_slopes, scaled_slices, correlated, correlated_from_the_left),
    *(centred_and_crossed, nested, spline, matches),
]
ALL = [*GAUSSIAN, other_families, three_correlated, without_levels]


def built(write):
    with pm.Model() as model:
        write()
    return model
