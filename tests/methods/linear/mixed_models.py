"""Small linear mixed models in many spellings. Each function returns its split."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

RNG = np.random.default_rng(3)
PUPILS, CLASSES, SCHOOLS, TOWNS = 400, 70, 12, 4
SCHOOL_OF = RNG.integers(SCHOOLS - 1, size=CLASSES)  # the last school has no classes
TOWN_OF = RNG.integers(TOWNS, size=SCHOOLS)
CLASS = RNG.integers(CLASSES - 3, size=PUPILS)  # the last classes have no pupils
SCHOOL = SCHOOL_OF[CLASS]
TOWN = TOWN_OF[SCHOOL]
X, T = RNG.normal(size=(PUPILS, 3)), RNG.normal(size=PUPILS)
ARM, RATER = RNG.integers(2, size=PUPILS), RNG.integers(5, size=PUPILS)
SIZE, SE = RNG.normal(size=CLASSES), RNG.uniform(0.5, 2, PUPILS)
Y = RNG.normal(size=CLASSES)[CLASS] + RNG.normal(size=SCHOOLS)[SCHOOL] + RNG.normal(X[:, 0])

LINEAR, REFUSED = {}, {}


def linear(*groups):
    """``groups`` are the sizes of the levels that should be integrated out."""
    return lambda function: LINEAR.setdefault(function.__name__, (function, list(groups)))[0]


def refused(reason):
    return lambda function: REFUSED.setdefault(function.__name__, (function, reason))[0]


def built(function):
    with pm.Model() as model:
        split = function()
    return model, split


def factor(name, size):
    return pm.HalfNormal(f"sd_{name}") * pm.Normal(name, shape=size)


def correlated(name, size, width=2):
    chol, _, _ = pm.LKJCholeskyCov(f"L_{name}", n=width, eta=2, sd_dist=pm.Exponential.dist(1))
    return pm.Normal(name, shape=(size, width)) @ chol.T


def observe(mean, sd=None):
    sd = pm.HalfNormal("s") if sd is None else sd
    pm.Normal("y", mean + X @ pm.Normal("b", shape=3), sd, observed=Y)


@linear(CLASSES)
def centred():
    observe(pm.Normal("a", pm.Normal("mu"), pm.HalfNormal("tau"), shape=CLASSES)[CLASS])
    return "a"


@linear(CLASSES)
def scaled_after_indexing():
    observe(pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("a", shape=CLASSES)[CLASS])
    return "a"


@linear(CLASSES)
def group_covariate():
    mean = pm.StudentT("mu", 3) + pm.Laplace("gamma", 0, 1) * SIZE
    observe(pm.Normal("a", mean, pm.HalfCauchy("tau", 1), shape=CLASSES)[CLASS])
    return "a"


@linear(CLASSES)
def correlated_slopes():
    v = pm.Normal("mu", shape=2) + correlated("a", CLASSES)
    observe(v[CLASS, 0] + v[CLASS, 1] * T)
    return "a"


@linear(CLASSES)
def centred_slopes():
    chol, _, _ = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    v = pm.MvNormal("a", pm.Normal("mu", shape=3), chol=chol, shape=(CLASSES, 3))
    observe((v[CLASS] * np.c_[np.ones(PUPILS), T, ARM]).sum(axis=1))
    return "a"


@linear(CLASSES)
def groups_in_columns():
    chol, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    v = chol @ pm.Normal("a", shape=(2, CLASSES))
    observe(pm.Normal("mu") + v[0, CLASS] + v[1, CLASS] * T)
    return "a"


@linear(CLASSES)
def independent_slopes():
    observe(factor("a", CLASSES)[CLASS] + (pm.Normal("c") + factor("d", CLASSES)[CLASS]) * ARM)
    return "a"


@linear(CLASSES, SCHOOLS, TOWNS)
def three_factors():
    inner = factor("a", CLASSES)[CLASS] + factor("u", SCHOOLS)[SCHOOL]
    observe(pm.Normal("mu") + inner + factor("w", TOWNS)[TOWN])
    return "a"


@linear(CLASSES, SCHOOLS, TOWNS)
def three_centred_factors():
    w = pm.Normal("w", pm.Normal("mu"), pm.HalfNormal("sd_w"), shape=TOWNS)
    u = pm.Normal("u", w[TOWN_OF], pm.HalfNormal("sd_u"), shape=SCHOOLS)
    observe(pm.Normal("a", u[SCHOOL_OF], pm.HalfNormal("sd_a"), shape=CLASSES)[CLASS])
    return "a"


@linear(CLASSES, SCHOOLS)
def split_at_the_outer_factor():
    v = correlated("u", SCHOOLS)
    observe(factor("a", CLASSES)[CLASS] + v[SCHOOL, 0] + v[SCHOOL, 1] * T)
    return "u"


@linear(CLASSES, SCHOOLS)
def slopes_at_both_levels():
    v = correlated("a", CLASSES)[CLASS] + correlated("u", SCHOOLS)[SCHOOL]
    observe(v[:, 0] + v[:, 1] * T)
    return "a"


@linear(CLASSES, SCHOOLS)
def classes_in_one_arm():
    observe(factor("a", CLASSES)[CLASS] * ARM + factor("u", SCHOOLS)[SCHOOL])
    return "a"


@linear(CLASSES)
def small_crossed_factor():
    observe(factor("a", CLASSES)[CLASS] + factor("r", 5)[RATER])
    return "a"


@linear(CLASSES)
def known_noise():
    observe(factor("a", CLASSES)[CLASS], SE)
    return "a"


@linear(CLASSES)
def weighted_noise_by_arm():
    observe(factor("a", CLASSES)[CLASS], pm.HalfNormal("s", shape=2)[ARM] * SE)
    return "a"


@linear(CLASSES)
def population_scale_by_kind():
    tau = pm.HalfNormal("tau", shape=2)[(SIZE > 0).astype(int)]
    observe(pm.Normal("a", 0, tau * np.exp(SIZE), shape=CLASSES)[CLASS])
    return "a"


@linear(CLASSES)
def two_outcomes():
    v = correlated("a", CLASSES)
    observe(v[CLASS, 0])
    pm.LogNormal("z", pt.exp(pm.Normal("c")) + v[CLASS, 1], pm.HalfNormal("r"), observed=SE)
    return "a"


@linear(CLASSES)
def correlated_outcomes():
    chol, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    mean = pm.Normal("mu", shape=2) + correlated("a", CLASSES)[CLASS]
    pm.MvNormal("y", mean, chol=chol, observed=np.c_[Y, T])
    return "a"


@linear(CLASSES)
def balanced_table():
    v = correlated("a", CLASSES)
    mean = pm.Normal("mu") + v[:, :1] + v[:, 1:] * np.arange(5)
    pm.Normal("y", mean, pm.HalfNormal("s"), observed=pm.Data("table", Y[:350].reshape(-1, 5)))
    return "a"


@refused("prior of 'a' is not Normal")
def heavy_tailed_groups():
    observe(pm.StudentT("a", 4, sigma=pm.HalfNormal("tau"), shape=CLASSES)[CLASS])
    return "a"


@refused("'y' is not Normal")
def heavy_tailed_rows():
    pm.StudentT("y", 4, mu=factor("a", CLASSES)[CLASS], sigma=1, observed=Y)
    return "a"


@refused("not linear in 'a'")
def curved():
    observe(pt.exp(factor("a", CLASSES)[CLASS]))
    return "a"


@refused("not linear in 'a'")
def loading():
    observe(factor("a", CLASSES)[CLASS] * (1 + pm.Normal("c") * T))
    return "a"


@refused("scale of 'y' depends on the groups")
def noise_by_group():
    observe(factor("a", CLASSES)[CLASS], pt.exp(factor("d", CLASSES)[CLASS]))
    return "a"


@refused("400 scales")
def noise_by_covariate():
    observe(factor("a", CLASSES)[CLASS], pt.exp(pm.Normal("c") * T))
    return "a"
