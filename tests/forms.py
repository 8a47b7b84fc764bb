"""Ways that people write hierarchical models, and near misses that must be refused."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import scipy.sparse

G, K, T, N = 5, 3, 4, 40
rng = np.random.default_rng(0)
idx = rng.permutation(np.concatenate([np.arange(G), rng.integers(G, size=N - G)]))
other = rng.integers(K, size=N)
parent = np.array([0, 0, 0, 1, 2, 2, 3, 4, 4, 1, 0])
child = rng.permutation(np.arange(N) % len(parent))
x, y, w = rng.normal(size=N), rng.normal(size=N), rng.normal(size=G)
X, Y, panel = rng.normal(size=(N, K)), rng.normal(size=(N, 2)), rng.normal(size=(G, T))
binary, counts, choices = rng.integers(2, size=N), rng.poisson(3, N), rng.integers(2, size=(T, G))
COORDS = {"g": list("abcde"), "k": range(K), "t": range(T), "child": range(len(parent))}
TIMES = np.minimum(60 * abs(y), 70)
ENDS, HOLES = np.where(TIMES < 70, np.inf, 70), np.where(x > 1, np.nan, x)


@dataclass(frozen=True)
class Case:
    write: object
    at: object
    expect: dict

    def model(self):
        with pm.Model(coords=COORDS) as model:
            self.write()
        return model


SPLITS, REFUSED = {}, {}


def splits(at="theta", shared=(), conjugate=None, groups=G):
    expect = {"shared": set(shared), "conjugate": conjugate, "groups": groups}
    return lambda write: SPLITS.setdefault(write.__name__, Case(write, at, expect))


def refused(message, at="theta"):
    return lambda write: REFUSED.setdefault(write.__name__, Case(write, at, {"message": message}))


def hypers():
    return pm.Normal("mu", 0, 3), pm.HalfNormal("tau", 2)


def theta(**shape):
    return pm.Normal("theta", *hypers(), **(shape or {"dims": "g"}))


def offsets(name="z", **shape):
    return pm.Normal(name, **(shape or {"dims": "g"}))


def cholesky(n=K):
    return pm.LKJCholeskyCov("chol", n=n, eta=2, sd_dist=pm.Exponential.dist(1))[0]


def observe(mean, sigma=1.0, values=y, name="y"):
    return pm.Normal(name, mean, sigma, observed=values)


# Layouts


@splits(conjugate={"mu", "tau2"})
def equation_20():
    mu, tau2 = pm.Normal("mu", 0, 1000), pm.InverseGamma("tau2", 0.1, 0.1)
    mean = pm.Normal("theta", mu, tau2**0.5, dims="g")
    observe(mean[idx], pm.InverseGamma("sigma2", 0.01, 0.01, dims="g")[idx] ** 0.5)


@splits()
def data_containers_without_dims():
    rows = pm.Data("idx", idx)
    mean = theta(shape=G)[rows] + pm.Normal("slope", shape=G)[rows] * pm.Data("x", x)
    pm.Normal("y", mean, 1, observed=pm.Data("y_data", y), shape=rows.shape)


@splits()
def small_and_negative_indices():
    mean = theta()
    observe(mean[(idx - G).astype("int8")])
    observe(mean[idx.astype("uint16")], name="again")
    observe(mean[pd.Categorical(idx).codes], name="codes")


@splits()
def panel_groups_first():
    observe(theta()[:, None], pm.HalfNormal("sigma", shape=(G, 1)), panel)


@splits()
def panel_groups_last():
    observe(theta() + pm.Normal("slope", dims="g") * np.arange(T)[:, None], values=panel.T)


@splits()
def panel_flattened():
    observe((theta()[:, None] * panel).ravel(), values=panel.ravel())


@splits()
def repeated():
    observe(pt.repeat(theta(), T), values=panel.ravel())


@splits()
def one_row_per_group():
    observe(theta(), np.arange(1, G + 1), w)


@splits()
def two_index_vectors():
    sigma = pm.HalfNormal("sigma", dims="g")
    delta = pm.Normal("delta", theta()[:, None], sigma[:, None], dims=("g", "k"))
    observe(delta[idx, other], pm.HalfNormal("eta", dims=("g", "k"))[idx, other])


def nested():
    delta = pm.Normal("delta", theta()[parent], pm.HalfNormal("s", dims="g")[parent], dims="child")
    observe(delta[child], pm.HalfNormal("eta", dims="child")[child])


@splits()
def nested_split_at_the_parent():
    nested()


@splits("delta", conjugate={"mu", "theta"}, groups=len(parent))
def nested_split_at_the_child():
    nested()


@splits(shared={"s"})
def nested_with_one_scale():
    observe(pm.Normal("delta", theta()[parent], pm.HalfNormal("s"), dims="child")[child])


@splits("u", shared={"s"})
def nested_effects_added():
    u = pm.Normal("u", 0, pm.HalfNormal("tau"), dims="g")
    v = pm.Normal("v", 0, pm.HalfNormal("s"), dims="child")
    observe(pm.Normal("b0") + u[parent[child]] + v[child])


def scaled(name, dims):
    return pm.HalfNormal(f"{name}_sd") * pm.Normal(name, dims=dims)


def two_factors(outer=parent[child]):
    return pm.Normal("b0") + scaled("u", "g")[outer] + scaled("v", "child")[child]


@splits("v", groups=len(parent))
def nested_factors_split_at_the_inner_one():
    observe(two_factors())


@splits(["u", "v"], groups=len(parent))
def nested_factors_both_named():
    observe(two_factors())


@splits(["u", "v"], shared={"sigma"}, groups=len(parent))
def nested_factors_both_named_with_a_shared_scale():
    observe(two_factors(), pm.HalfNormal("sigma"))


@splits("v", shared={"u", "u_sd"}, groups=len(parent))
def factors_nested_but_for_one_row():
    outer = parent[child]
    outer[0] = (outer[0] + 1) % G
    observe(two_factors(outer))


@splits("v", groups=len(parent))
def three_nested_factors_scaled_after_indexing():
    top = pm.Normal("top", 0, pm.HalfNormal("top_sd"), shape=2)[parent[child] % 2]
    middle = pm.HalfNormal("u_sd") * offsets("u")[parent[child]]
    observe(top + pm.Normal("v", 0, pm.HalfNormal("v_sd"), dims="child")[child] - middle)


@splits("child", groups=len(parent))
def nested_factors_with_slopes():
    u = (cholesky(2) @ offsets("u", shape=(2, G))).T[parent[child]]
    slope = scaled("v1", "child")[child] * x + u[:, 1] * x
    observe(u[:, 0] + scaled("v0", "child")[child] + slope)


@splits("child", groups=len(parent))
def nested_factors_with_design_matrices():
    u, v = scaled("u", ("g", "k")), scaled("v", ("child", "k"))
    observe((u[parent[child]] * X).sum(1) + (v[child] * X).sum(1))


@splits("v", shared={"u", "u_sd"}, groups=len(parent))
def outer_slope_without_an_inner_one():
    observe(scaled("u", "g")[parent[child]] * x + scaled("v", "child")[child])


@splits(conjugate={"mu", "precision"})
def population_differs_by_group():
    kind = np.array([0, 1, 0, 1, 1])
    mu, precision = pm.Normal("mu", shape=2), pm.Gamma("precision", 2, 2, shape=2)
    observe(pm.Normal("theta", mu[kind], tau=precision[kind], dims="g")[idx])


@splits(["theta", "slope"])
def two_split_variables():
    slope = pm.StudentT("slope", 4, mu=pm.Normal("m"), sigma=pm.HalfNormal("s"), dims="g")
    observe(theta()[idx] + slope[idx] * x)


@splits("beta", conjugate={"mu"})
def vector_valued():
    beta = pm.MvNormal("beta", pm.Normal("mu", dims="k"), chol=cholesky(), dims=("g", "k"))
    pm.Bernoulli("y", logit_p=(beta[idx] * X).sum(axis=1), observed=binary)


@splits("beta")
def vector_valued_groups_last():
    beta = pm.Normal("beta", pm.Normal("mu", shape=(K, 1)), pm.HalfNormal("tau"), shape=(K, G))
    observe(pt.einsum("nk,kn->n", X, beta[:, idx]))


# Re-centring


@splits(conjugate={"mu"})
def non_centred_named():
    mu, tau = hypers()
    observe(pm.Deterministic("theta", mu + tau * offsets(), dims="g")[idx])


@splits("z", conjugate={"mu", "tau2"})
def non_centred_unnamed_in_a_link():
    mu, tau2 = pm.Normal("mu"), pm.InverseGamma("tau2", 2, 2)
    pm.Poisson("y", pm.math.exp(offsets() * pm.math.sqrt(tau2) + mu)[idx], observed=counts)


@splits("g", conjugate={"mu"})
def non_centred_after_indexing():
    mu, tau = hypers()
    observe(offsets()[idx] * tau + mu)


@splits("z")
def non_centred_heavy_tails():
    mu, tau = hypers()
    observe((mu + pm.StudentT("z", 3, dims="g") / tau)[idx])


@splits("z", conjugate={"mu"})
def non_centred_in_two_likelihoods():
    (mu, tau), z = hypers(), offsets()
    observe((mu + tau * z)[idx])
    observe(mu + tau * z, values=w, name="summary")


@splits("z", conjugate={"mu"})
def cholesky_groups_last():
    effects = pm.Deterministic("effects", pt.dot(cholesky(2), offsets(shape=(2, G))).T)
    mu = pm.Normal("mu", shape=2)
    observe(mu[0] + effects[idx, 0] + (mu[1] + effects[idx, 1]) * x)


@splits("beta", conjugate={"mu"})
def cholesky_groups_first():
    beta = pm.Normal("mu", dims="k") + offsets(dims=("g", "k")) @ cholesky().T
    observe((pm.Deterministic("beta", beta, dims=("g", "k"))[idx] * X).sum(-1))


@splits("g", conjugate={"b"})
def cholesky_by_hand():
    z1, z2, rho = offsets("z1"), offsets("z2"), pm.Uniform("rho", -1, 1)
    a = pm.Normal("a") + pm.HalfNormal("sa") * z1
    b = pm.Normal("b") + pm.HalfNormal("sb") * (rho * z1 + pt.sqrt(1 - rho**2) * z2)
    observe(a[idx] + b[idx] * x)


@splits("z")
def columns_scaled_one_by_one():
    z, mu, sd = offsets(shape=(G, 2)), pm.Normal("mu", shape=2), pm.HalfNormal("sd", shape=2)
    observe((mu[0] + sd[0] * z[:, 0])[idx], pm.math.exp(mu[1] + z[:, 1] * sd[1])[idx])


@splits("z")
def horseshoe():
    observe((offsets() * pm.HalfCauchy("local", 1, dims="g") * pm.HalfCauchy("tau", 1))[idx])


def zero_mean(name):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), dims="g")


@splits("u", conjugate={"b0", "b1"})
def common_terms_inside():
    observe(pm.Normal("b0") + zero_mean("u")[idx] + (pm.Normal("b1") + zero_mean("v")[idx]) * x)


@splits("u", conjugate={"b0", "b1"})
def common_terms_multiplied_out():
    fixed = pm.Normal("b0") + pm.Normal("b1") * (x - x.mean())
    observe(fixed + zero_mean("u")[idx] + x * zero_mean("v")[idx])


@splits("u", conjugate={"beta"})
def common_terms_as_a_design_matrix():
    u = pm.Normal("u", 0, pm.HalfNormal("sd", dims="k"), dims=("g", "k"))
    observe(X @ pm.Normal("beta", dims="k") + (X * u[idx]).sum(axis=1))


@splits(conjugate={"mu", "gamma"})
def group_covariate_in_the_prior():
    mu, tau = hypers()
    observe(pm.Normal("theta", mu + pm.Normal("gamma") * w, tau, dims="g")[idx])


@splits(conjugate={"mu", "gamma"})
def group_covariate_stored_per_row():
    observe(theta()[idx] + pm.Normal("gamma") * w[idx])


@splits(shared={"gamma"})
def covariate_almost_constant_in_groups():
    observe(theta()[idx] + pm.Normal("gamma") * (w[idx] + 1e-6 * x))


@splits("z", shared={"tau"})
def scale_used_in_one_place_only():
    tau, z = pm.HalfNormal("tau"), pm.Normal("z", pm.Normal("m"), dims="g")
    observe((tau * z)[idx] + z[idx] * x)


def positive_offsets():
    return pm.HalfNormal("z", dims="g")


@splits(at="z")
def positive_effects():
    observe((pm.HalfNormal("tau") * positive_offsets())[idx])


@splits()
def positive_effects_over_a_rate():
    rate = pm.Deterministic("theta", pm.Exponential("z", 1, dims="g") / pm.Gamma("rate", 2, 1))
    pm.Poisson("y", rate[idx] * abs(x), observed=counts)


@splits(at="z", shared={"mu"})
def truncated_offsets_scaled_after_indexing():
    z = pm.TruncatedNormal("z", 1, 1, lower=0, dims="g")
    observe(pm.Normal("mu") - pm.Uniform("variance", 0, 9) ** 0.5 * z[idx])


@splits(at="z")
def frailties_times_a_baseline():
    rate = pt.exp(pm.Normal("mu")) * pm.Gamma("z", 4, 4, dims="g")
    pm.Poisson("y", rate[idx], observed=counts)


# Likelihoods and features


@splits(shared={"sigma"})
def by_hand_with_a_scalar_term():
    errors, sigma = y - theta()[idx], pm.HalfNormal("sigma")
    pm.Potential("y", -pt.sum(errors**2) / (2 * sigma**2) - N / 2 * pt.log(2 * np.pi * sigma**2))


@splits(shared={"shape", "b"})
def by_hand_with_sums_of_the_data():
    shape, b, level = pm.Gamma("shape", 3, 1), pm.Normal("b"), theta()[idx]
    events = N * pt.log(shape) + (shape - 1) * np.log(TIMES).sum() + level.sum() + b * x.sum()
    pm.Potential("y", events - (pt.exp(level + b * x) * (TIMES / 60) ** shape).sum())


@splits()
def several_likelihoods_and_a_potential():
    mean = theta()
    observe(mean[idx])
    pm.Poisson("counts", pt.exp(mean[idx[::2]]), observed=counts[::2])
    pm.Potential("rows", -0.5 * pt.sum(abs(x) * (y - mean[idx]) ** 2))


@splits()
def population_prior_as_a_potential():
    mean = pm.Flat("theta", dims="g")
    pm.Potential("population", pm.logp(pm.Normal.dist(*hypers()), mean))
    observe(mean[idx])


@splits()
def censored():
    pm.Censored("y", pm.Normal.dist(theta()[idx]), lower=-1, upper=1, observed=y.clip(-1, 1))


@splits()
def truncated():
    rate = pt.exp(theta()[idx])
    pm.Truncated("y", pm.Exponential.dist(rate), upper=10, observed=abs(y))


@splits()
def mixture():
    weights = pm.Dirichlet("weights", np.ones(2), shape=(G, 2))
    components = [pm.Normal.dist(theta()[idx]), pm.Normal.dist(0, 5, shape=N)]
    pm.Mixture("y", weights[idx], components, observed=y)


@splits()
def zero_inflated():
    pm.ZeroInflatedPoisson("y", 0.8, pt.exp(theta()[idx]), observed=counts)


@splits()
def custom_logp():
    pm.CustomDist("y", theta()[idx], logp=lambda value, m: -abs(value - m).sum(), observed=y)


@splits()
def lapses_that_swallow_a_parameter_check():
    def logp(value, scale):
        attentive = pm.logp(pm.Normal.dist(0, scale), value)
        return pt.log(0.95 * pt.exp(attentive) + 0.05 / 20)

    pm.CustomDist("y", 0.7 + theta()[idx], logp=logp, observed=y)


@splits()
def custom_dist():
    def shifted(mean, size):
        return pt.exp(pm.Normal.dist(size=size) + mean)

    pm.CustomDist("y", theta()[idx], dist=shifted, observed=abs(y))


@splits()
def multivariate_outcome():
    pm.MvNormal("y", theta(shape=(G, 2))[idx], [[1, 0.5], [0.5, 1]], observed=Y)


@splits(shared={"cuts"})
def ordered_outcome():
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 1], shape=2, transform=ordered)
    pm.OrderedLogistic("y", theta()[idx], cuts, observed=other)


@splits()
def softmax_outcome():
    pm.Categorical("y", pm.math.softmax(theta(shape=(G, K))[idx], axis=-1), observed=other)


@splits()
def missing_outcomes():
    observe(theta()[idx], pm.HalfNormal("sigma", dims="g")[idx], np.where(x > 1, np.nan, y))


@splits()
def missing_in_a_panel():
    observe(theta()[:, None], values=np.where(panel > 1, np.nan, panel))


@splits()
def missing_multivariate_outcomes():
    pm.MvNormal("y", theta(shape=(G, 2))[idx], np.eye(2), observed=np.where(Y > 1, np.nan, Y))


@splits()
def initval_and_custom_transform():
    softplus = pm.distributions.transforms.log_exp_m1
    sigma = pm.HalfNormal("sigma", dims="g", default_transform=softplus, initval=np.full(G, 2.0))
    observe(theta(dims="g", initval=w)[idx], sigma[idx])


@splits("inner::theta")
def nested_model_names():
    with pm.Model("inner"):
        mean = theta()
    observe(mean[idx])


@splits()
def learning_over_time():
    rate, beta = pm.math.sigmoid(theta()), pm.HalfNormal("beta", dims="g")

    def update(choice, reward, values, rate):
        mine = values[pt.arange(G), choice]
        return values[pt.arange(G), choice].set(mine + rate * (reward - mine))

    start = pt.zeros((G, 2), dtype="float64")
    values = pytensor.scan(
        update,
        [pt.as_tensor(choices), pt.as_tensor(panel.T)],
        [start],
        [rate],
        return_updates=False,
    )
    pm.Bernoulli("y", logit_p=beta * (values[:-1, :, 1] - values[:-1, :, 0]), observed=choices[1:])


@splits()
def state_space():
    shocks, decay = pm.Normal("shocks", dims=("t", "g")), pt.tanh(theta())
    level = pytensor.scan(
        lambda shock, before, last, decay: decay * last - 0.1 * before + shock,
        sequences=[shocks],
        outputs_info=[{"initial": pt.zeros((2, G), dtype="float64"), "taps": [-2, -1]}],
        non_sequences=[decay],
        return_updates=False,
    )
    observe(level, values=panel.T)


@splits()
def autoregression():
    start = pm.Normal.dist(shape=(G, 1))
    pm.AR("y", theta()[:, None], sigma=1, init_dist=start, observed=panel)


@splits("rate", conjugate={"b"})
def positive_split_variable():
    rate = pm.Gamma("rate", pm.Exponential("a", 1), pm.Gamma("b", 2, 1), dims="g")
    pm.Poisson("y", rate[idx], observed=counts)


@splits("p")
def unit_interval_split_variable():
    p = pm.Beta("p", pm.HalfNormal("a", 3), pm.HalfNormal("b", 3), dims="g")
    pm.Binomial("y", 10, p, observed=counts[:G])


@splits("p")
def simplex_split_variable():
    p = pm.Dirichlet("p", pm.Gamma("a", 2, 1, dims="k"), dims=("g", "k"))
    pm.Categorical("y", p[idx], observed=other)


@splits()
def bound_that_is_a_hyperparameter():
    observe(pm.Uniform("theta", 0, pm.HalfNormal("top", 5), dims="g")[idx])


@splits()
def discrete_local_variable():
    outlier = pm.Bernoulli("outlier", 0.1, shape=N)
    observe(theta()[idx], pt.switch(outlier, 5, 1))


@splits("kind")
def discrete_split_variable():
    kind = pm.Bernoulli("kind", pm.Beta("share", 1, 1), dims="g")
    observe(pt.as_tensor([-1.0, 1.0])[kind][idx])


@splits()
def predictions_and_summaries():
    mean = theta()
    pm.Normal("new", pm.Deterministic("average", mean.mean()), 1)
    observe(pm.Deterministic("fitted", mean[idx]))


@splits(shared={"sigma", "beta"})
def shared_slopes_and_scale():
    observe(theta()[idx] + X @ pm.Normal("beta", dims="k"), pm.HalfNormal("sigma"))


@splits(shared={"item", "item_sd"})
def small_crossed_factor():
    observe(theta()[idx] + (pm.HalfNormal("item_sd") * pm.Normal("item", dims="k"))[other])


@splits(conjugate={"mu"})
def dims_module():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("row", range(N))
    mean = pmd.Normal("mu") + pmd.HalfNormal("tau") * pmd.Normal("z", dims="g")
    rows, sigma = pmd.Data("idx", idx, dims="row"), pmd.HalfNormal("sigma", dims="g")
    mean = pmd.Deterministic("theta", mean).isel(g=rows)
    pmd.Normal("y", mean, sigma.isel(g=rows), observed=pmd.as_xtensor(y, dims=("row",)))


# Design matrices, and other routes to the rows

ONE_HOT = np.eye(G)[idx]
SORTED = np.repeat(np.arange(G), N // G)


def effects(name, n=G):
    return pm.Normal(name, pm.Normal(f"{name}_mu"), pm.HalfNormal(f"{name}_sd"), shape=n)


def sparse_product(matrix, coefficients):
    matrix = scipy.sparse.csr_matrix(matrix)
    return pytensor.sparse.structured_dot(matrix, coefficients[:, None]).squeeze()


@splits(conjugate={"mu"})
def one_hot_matrix():
    observe(pt.dot(ONE_HOT, theta()))


@splits("u", conjugate={"b0", "b1"})
def one_hot_matrices_with_a_dummy_slope():
    fixed = pm.Normal("b0") + pm.Normal("b1") * binary
    observe(fixed + ONE_HOT @ scaled("u", "g") + scaled("v", "g") @ (ONE_HOT.T * binary))


@splits()
def one_hot_matrix_multiplied_and_summed():
    observe((theta() * ONE_HOT).sum(axis=1))


@splits()
def one_hot_matrix_beside_an_index():
    observe(theta()[idx] + (ONE_HOT * (x * binary)[:, None]) @ effects("slope"))


@splits()
def one_hot_matrix_times_a_matrix():
    observe(ONE_HOT @ theta(shape=(G, 2)), values=Y)


@splits(shared={"beta"})
def one_design_matrix_for_common_and_group_terms():
    observe(np.hstack([X, ONE_HOT]) @ pt.concatenate([pm.Normal("beta", dims="k"), theta()]))


@splits("u", conjugate={"b0"})
def sparse_matrix_as_bambi_builds_it():
    slopes = (ONE_HOT[:, :, None] * np.c_[binary, x][:, None]).reshape(N, -1)
    v = pm.HalfNormal("v_sd", shape=2) * pm.Normal("v", shape=(G, 2))
    coefficients = pt.concatenate([scaled("u", "g"), v.flatten()])
    observe(pm.Normal("b0") + sparse_product(np.hstack([ONE_HOT, slopes]), coefficients))


@splits("v", groups=len(parent))
def sparse_matrix_of_nested_factors():
    matrix = np.hstack([np.eye(G)[parent[child]], np.eye(len(parent))[child]])
    observe(sparse_product(matrix, pt.concatenate([scaled("u", "g"), scaled("v", "child")])))


@splits(shared={"spline"})
def sparse_matrix_of_common_terms():
    basis = np.eye(N, 12) + np.eye(N, 12, -3) / 2
    observe(theta()[idx] + sparse_product(basis, pm.Normal("spline", shape=12)))


@splits()
def two_variables_repeated():
    observe(pt.repeat(theta(), N // G) + pt.repeat(effects("slope"), N // G) * x)


@splits()
def two_variables_tiled():
    observe(pt.tile(theta(), N // G) + pt.tile(effects("slope"), N // G) * x)


@splits()
def indexed_repeated_and_reshaped():
    scale = pm.HalfNormal("sigma", dims="g")[:, None] * np.ones(N // G)
    slope = pt.repeat(effects("slope"), np.bincount(SORTED))
    observe(theta()[SORTED] + slope * x, scale.reshape((N,)))


@splits(groups=G + 1)
def slice_leaves_out_a_group():
    observe(theta(shape=G + 1)[:G, None] + effects("b", G + 1)[:G, None] * x[:T], values=panel)


@splits(groups=G - 1)
def reference_group_fixed_at_zero():
    level, slope = (pt.concatenate([[0.0], v]) for v in (theta(shape=G - 1), effects("b", G - 1)))
    observe(level[idx] + slope[idx] * x)


@splits(groups=G - 1)
def reference_group_of_vectors():
    beta = pt.concatenate([np.zeros((1, K)), theta(shape=(G - 1, K))])
    observe((beta[idx] * X).sum(axis=1))


@splits(shared={"slope"})
def routes_that_disagree():
    observe(pt.repeat(theta(), N // G) + pt.tile(effects("slope"), N // G) * x)


# Python loops

ROWS = [np.flatnonzero(idx == k) for k in range(G)]
EACH = [f"a{k}" for k in range(G)]


def one_each(**shape):
    mu, tau = hypers()
    return [pm.Normal(name, mu, tau, **shape) for name in EACH]


def smoothed(rate, inputs):
    def step(value, level, rate):
        return level + rate * (value - level)

    start = pt.zeros((), "float64")
    return pytensor.scan(step, [pt.as_tensor(inputs)], [start], [rate], return_updates=False)


@splits(conjugate={"mu"})
def loop_of_likelihoods():
    mean, slope = theta(), pm.Normal("slope", dims="g")
    for k, rows in enumerate(ROWS):
        observe(mean[k] + slope[k] * pm.Data(f"x{k}", x[rows]), values=y[rows], name=f"y{k}")


@splits()
def loop_with_a_group_of_one_row_and_one_of_none():
    mean = theta()
    for k, rows in enumerate([ROWS[0][:1], *ROWS[1:-1]]):
        observe(mean[k] * x[rows], values=y[rows], name=f"y{k}")


@splits(EACH, conjugate={"mu"})
def loop_of_variables():
    for k, (a, rows) in enumerate(zip(one_each(), ROWS, strict=True)):
        observe(a, pm.HalfNormal(f"s{k}", 1 + k), y[rows], f"y{k}")


@splits("a0", shared={"sigma"})
def loop_of_equally_long_groups():
    sigma = pm.HalfNormal("sigma")
    for k, a in enumerate(one_each()):
        observe(a * x[:T], sigma, panel[k], f"y{k}")


@splits(EACH, conjugate={"mu"})
def loop_of_non_centred_variables():
    mu, tau = hypers()
    for k, rows in enumerate(ROWS):
        a = pm.Deterministic(f"a{k}", mu + tau * pm.Normal(f"z{k}"))
        pm.Bernoulli(f"y{k}", logit_p=a, observed=binary[rows])


@splits(EACH)
def loop_of_vectors():
    mu, chol = pm.Normal("mu", dims="k"), cholesky()
    for k, rows in enumerate(ROWS):
        a = pm.MvNormal(f"a{k}", mu, chol=chol, dims="k")
        observe(X[rows] @ a, pt.exp(a[0]), y[rows], f"y{k}")


@splits(EACH)
def loop_with_two_likelihoods_per_group():
    centre, spread = pm.Normal("centre"), pm.HalfNormal("spread")
    for k, (a, rows) in enumerate(zip(one_each(), ROWS, strict=True)):
        scale = pm.HalfNormal(f"s{k}")
        observe(a, scale, y[rows], f"y{k}")
        observe(pm.Normal(f"b{k}", centre, spread), scale, x[rows], f"x{k}")


@splits(EACH)
def loop_within_a_loop():
    mu, tau = hypers()
    regions = [pm.Normal(f"region{r}", mu, tau) for r in range(2)]
    spread = pm.HalfNormal("spread")
    for k, rows in enumerate(ROWS):
        observe(pm.Normal(f"a{k}", regions[k % 2], spread), values=y[rows], name=f"y{k}")


@splits(EACH)
def loop_with_a_latent_value_per_row():
    for k, (a, rows) in enumerate(zip(one_each(), ROWS, strict=True)):
        steps = pm.Normal(f"steps{k}", shape=len(rows))
        observe(a + steps.cumsum(), values=y[rows], name=f"y{k}")


@splits(EACH)
def loop_of_censored_and_bounded():
    top = pm.HalfNormal("top", 5)
    for k, rows in enumerate(ROWS):
        a = pm.TruncatedNormal(f"a{k}", top, 1, lower=0)
        pm.Censored(f"y{k}", pm.Normal.dist(a), -1, 1, observed=y[rows].clip(-1, 1))


@splits()
def loop_that_adds_up_a_potential():
    mean = theta()
    parts = [pm.logp(pm.Normal.dist(mean[k]), y[rows]).sum() for k, rows in enumerate(ROWS)]
    pm.Potential("y", sum(parts))
    pm.Potential("again", pt.stack(parts).sum())


@splits(EACH, conjugate={"mu"})
def scalars_stacked():
    observe(pt.stack(one_each())[idx])


@splits()
def scalars_stacked_beside_an_array():
    observe(theta()[idx], pt.stack([pm.HalfNormal(f"s{k}") for k in range(G)])[idx])


@splits()
def loop_that_fills_in_the_rows():
    level, mean = theta(), pt.zeros(N)
    for k, rows in enumerate(ROWS):
        mean = mean[rows].set(level[k] * x[rows])
    observe(mean)


@splits()
def two_data_sets_joined():
    mean = theta()
    observe(pt.concatenate([mean[idx[:15]] * x[:15], mean[idx[15:]] * x[15:]]))


@splits()
def one_scan_per_group_joined():
    rate = pm.math.sigmoid(theta())
    observe(pt.concatenate([smoothed(rate[k], x[rows]) for k, rows in enumerate(ROWS)]))


@splits(EACH)
def one_learner_per_group():
    def update(choice, reward, values, rate):
        return values[choice].set(values[choice] + rate * (reward - values[choice]))

    for k, (a, rows) in enumerate(zip(one_each(), ROWS, strict=True)):
        start, chosen = pt.full(2, 0.5, dtype="float64"), pt.as_tensor(binary[rows])
        sequences = [chosen, pt.as_tensor(x[rows])]
        values = pytensor.scan(update, sequences, [start], [pt.sigmoid(a)], return_updates=False)
        logits = pm.HalfNormal(f"beta{k}") * pt.concatenate([start[None], values[:-1]])
        logp = logits - pt.logsumexp(logits, axis=1, keepdims=True)
        pm.Potential(f"y{k}", logp[pt.arange(len(rows)), chosen].sum())


class Decay(pytensor.graph.Op):
    itypes, otypes = (pt.dscalar,), (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.exp(-inputs[0] * np.arange(T))


@splits()
def loop_over_an_op_of_the_user():
    rate, decay = theta(), Decay()
    for k in range(G):
        observe(decay(rate[k]), values=panel[k], name=f"y{k}")


class Curve(pytensor.graph.Op):
    """Holds one group's times, as a solver of differential equations does."""

    itypes, otypes = (pt.dscalar,), (pt.dvector,)

    def __init__(self, times):
        self.times = times

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.exp(-inputs[0] * self.times)

    def grad(self, inputs, weights):
        return [-(weights[0] * self.times * self(*inputs)).sum()]


@splits()
def loop_with_an_op_for_each_group():
    rate = theta()
    for k, rows in enumerate(ROWS):
        observe(Curve(abs(x[rows]))(rate[k]), values=y[rows], name=f"y{k}")


@splits()
def loop_over_groups_and_over_time():
    rate = pt.sigmoid(theta())
    for k in range(G):
        values, gaps = pt.zeros(2, "float64"), []
        for choice, reward in zip(choices[:, k], panel[k], strict=True):
            gaps.append(values[1] - values[0])
            values = values[choice].set(values[choice] + rate[k] * (reward - values[choice]))
        pm.Bernoulli(f"y{k}", logit_p=pt.stack(gaps), observed=choices[:, k])


@splits()
def scan_with_a_state_of_the_data_alone():
    def step(value, total, level, rate):
        return total + abs(value), level + rate * (value - level) / (1 + total)

    starts, values = [pt.zeros(G, "float64")] * 2, pt.as_tensor(panel.T)
    _, level = pytensor.scan(step, [values], starts, [theta()], return_updates=False)
    observe(level, values=panel.T)


@splits()
def map_over_groups():
    def path(level, inputs):
        return level * inputs.cumsum()

    observe(pytensor.scan(path, [theta(), pt.as_tensor(panel)], return_updates=False), values=panel)


# Priors that link the groups

RING = np.roll(np.eye(G, dtype=int), 1, axis=0) + np.roll(np.eye(G, dtype=int), -1, axis=0)
PLACES = np.arange(G, dtype=float)[:, None]


def walk(name="theta", **shape):
    start, sd = pm.Normal.dist(0, 3), pm.HalfNormal(f"{name}_sd")
    return pm.GaussianRandomWalk(name, sigma=sd, init_dist=start, **(shape or {"dims": "g"}))


def process(kernel=pm.gp.cov.Matern32, length=1.0, **options):
    covariance = pm.HalfNormal("tau") ** 2 * kernel(1, ls=length * pm.Gamma("length", 4, 4))
    return pm.gp.Latent(cov_func=covariance).prior("theta", PLACES, **options)


@splits()
def zero_sum_prior():
    mu, tau = hypers()
    observe(mu + pm.ZeroSumNormal("theta", tau, dims="g")[idx])


@splits(shared={"slope"})
def zero_sum_offsets_beside_a_slope():
    level = pm.StudentT("mu", 3) + pm.HalfNormal("tau") * pm.ZeroSumNormal("theta", dims="g")
    observe(level[idx] + pm.Normal("slope") * x)


@splits()
def zero_sum_with_a_design_matrix():
    common = np.column_stack([w[idx], np.ones(N)]) @ pm.Normal("beta", shape=2)
    observe(common + pm.ZeroSumNormal("theta", pm.HalfNormal("tau"), dims="g")[idx])


@splits()
def zero_sum_of_fixed_scale():
    observe(pm.Normal("mu") + pm.ZeroSumNormal("theta", dims="g")[idx])


@splits()
def zero_sum_intercepts_and_slopes():
    both = pm.Normal("mu", shape=(2, 1)) + pm.ZeroSumNormal("theta", shape=(2, G))
    observe(both[0][idx] + both[1][idx] * x)


@refused("'theta' sums to zero.*no intercept")
def zero_sum_without_an_intercept():
    observe(pm.ZeroSumNormal("theta", pm.HalfNormal("tau"), dims="g")[idx])


@splits()
def random_walk_prior():
    observe(walk()[idx])


@splits(["theta", "slope"])
def random_walks_of_intercept_and_slope():
    observe(walk()[idx] + walk("slope")[idx] * x)


@splits()
def running_total_over_groups():
    observe(theta().cumsum()[idx])


@splits()
def random_walk_from_offsets():
    mu, tau = hypers()
    observe(pm.Deterministic("theta", mu + (tau * offsets()).cumsum())[idx])


@splits("z")
def random_walk_of_second_order():
    mu, tau = hypers()
    observe(mu + tau * offsets().cumsum().cumsum()[idx])


@splits("z")
def random_walk_joined_to_its_start():
    mu, tau = hypers()
    observe(pt.concatenate([mu[None], tau * offsets(shape=G - 1)]).cumsum()[idx])


@splits()
def random_walk_from_zero():
    mu, tau = hypers()
    path = pt.concatenate([[0.0], offsets(shape=G - 1).cumsum()])
    observe(pm.Deterministic("theta", mu + tau * path)[idx])


@refused("'z' has no starting value", at="z")
def random_walk_tied_to_zero():
    steps = pm.HalfNormal("tau") * offsets(shape=G - 1)
    observe(pt.concatenate([[0.0], steps]).cumsum()[idx])


@refused("'theta' sums to zero.*no intercept")
def spatial_prior_without_an_intercept():
    observe(pm.ICAR("theta", RING, pm.HalfNormal("tau"), dims="g")[idx])


@refused("'y'")
def rows_that_see_the_group_before():
    level = walk()
    observe(level[idx] - level[idx - 1])


@refused("'theta' links the groups but is not Gaussian")
def random_walk_with_heavy_tails():
    observe(pm.StudentT("theta", 3, sigma=pm.HalfNormal("tau"), dims="g").cumsum()[idx])


@splits()
def autoregressive_prior():
    rho, (mu, tau) = pm.Uniform("rho", -1, 1), hypers()
    observe(mu + pm.AR("theta", rho, tau, init_dist=pm.Normal.dist(), dims="g")[idx])


@splits()
def spatial_prior():
    mu, tau = hypers()
    observe(mu + tau * pm.ICAR("theta", RING, dims="g")[idx])


@splits()
def spatial_prior_as_a_potential():
    field, (mu, tau) = pm.Flat("theta", dims="g"), hypers()
    pm.Potential("pairs", -0.5 * ((field[1:] - field[:-1]) ** 2).sum())
    pm.Potential("centre", pm.logp(pm.Normal.dist(0, 0.001 * G), field.sum()))
    observe((mu + tau * field)[idx])


@splits()
def spatial_field_plus_noise():
    mu, tau = hypers()
    field = pm.HalfNormal("reach") * pm.ICAR("field", RING, dims="g")
    observe(pm.Deterministic("theta", mu + field + tau * offsets())[idx])


@refused("'y'")
def rows_that_see_the_neighbours():
    field = pm.ICAR("theta", RING, pm.HalfNormal("tau"), dims="g")
    observe((RING @ pt.exp(field))[idx])


@splits()
def gaussian_process():
    observe(process()[idx])


@splits(shared={"slope"})
def centred_gaussian_process_beside_a_slope():
    observe(process(reparameterize=False)[idx] + pm.Normal("slope") * x)


@splits()
def potential_on_a_total():
    mean = theta()
    observe(mean[idx])
    pm.Potential("total", -(mean.sum() ** 2))


@splits("g")
def cholesky_across_groups():
    observe((cholesky(G) @ offsets())[idx])


@splits("z")
def known_correlation_between_groups():
    mu, tau = hypers()
    observe(mu + tau * (np.linalg.cholesky(np.eye(G) + 0.3 * RING) @ offsets())[idx])


@splits()
def smooth_gaussian_process():
    observe(process(pm.gp.cov.ExpQuad, length=10.0)[idx])


@refused("'f' is so smooth", at="f")
def smooth_gaussian_process_beside_slopes_by_group():
    kernel = pm.gp.cov.ExpQuad(1, ls=10.0)
    f = pm.gp.Latent(cov_func=kernel).prior("f", np.arange(G, dtype=float)[:, None])
    observe(pm.Normal("b0") + f[idx] + theta()[idx] * x)


# Near misses


@refused("'y'.*two groups.*'theta'")
def design_matrices_that_disagree():
    mean = theta()
    observe(ONE_HOT @ mean + ONE_HOT[::-1] @ mean)


@refused("'y'.*'theta' through a matrix product")
def multiple_membership():
    observe(sparse_product(ONE_HOT + ONE_HOT[::-1], theta()))


@refused("'y'.*two groups.*'theta'")
def repeated_and_tiled():
    mean = theta()
    observe(pt.repeat(mean, N // G) + pt.tile(mean, N // G) * x)


@refused(r"'y\*'.*two groups.*'a\*'", at=EACH)
def loop_that_reads_the_previous_group():
    a = one_each()
    for k, rows in enumerate(ROWS):
        observe(a[k] - a[k - 1], values=y[rows], name=f"y{k}")


@refused("single groups out of 'theta'")
def loop_against_the_first_group():
    mean = theta()
    for k, rows in enumerate(ROWS):
        observe(mean[k] - mean[0], values=y[rows], name=f"y{k}")


@refused("'y'.*'a\\*' across groups", at=EACH)
def stacked_scalars_centred():
    a = pt.stack(one_each())
    observe((a - a.mean())[idx])


@refused("'y0', 'y1'.*loop.*Pad")
def loop_of_multivariate_outcomes_of_unequal_length():
    mean = theta()
    for k, rows in enumerate(ROWS):
        pm.MvNormal(f"y{k}", mean[k] * x[rows], np.eye(len(rows)) + 0.5, observed=y[rows])


@refused("'y'.*'theta'.*'Decay'.*one group at a time")
def op_of_the_user_on_all_groups():
    op = Decay()
    op.itypes = (pt.dvector,)
    observe(op(theta(shape=T)), values=panel[0])


@refused("'y'.*two groups")
def rows_that_see_two_groups():
    mean = theta()
    observe(mean[idx] - mean[idx[::-1]])


@refused("'y'.*two groups")
def one_row_that_sees_two_groups():
    mean = theta()
    observe(mean[idx] + x * mean[np.r_[(idx[0] + 1) % G, idx[1:]]])


@refused("'y'.*'theta' across groups.*leave it out")
def mean_across_groups():
    mean = theta()
    observe((mean - mean.mean())[idx])


@refused("'y'.*across groups", at="z")
def offsets_standardised_across_groups():
    (mu, tau), z = hypers(), offsets()
    observe((mu + tau * z / z.std())[idx])


@refused("'y'.*keep the groups apart", at="g")
def cholesky_across_groups_after_a_link():
    observe((cholesky(G) @ pt.exp(offsets()))[idx])


@refused("'y'.*two groups")
def panel_against_its_transpose():
    mean = theta()
    observe(mean[:, None] + mean[None, :], values=np.outer(w, w))


@refused("'y'.*two groups")
def lagged_rows():
    mean = theta()[idx]
    observe(mean[1:] - mean[:-1], values=y[1:])


@refused("'y'.*keep the groups apart")
def running_total_of_positive_parts():
    observe(pt.exp(theta()).cumsum()[idx])


@refused("'y'")
def softmax_across_groups():
    pm.Multinomial("y", 5, pm.math.softmax(theta(), axis=0), observed=np.ones(G, dtype=int))


@refused("'y'.*keep the groups apart")
def outcomes_correlated_across_groups():
    pm.MvNormal("y", theta(), 0.5 + np.eye(G), observed=w)


@refused("'y'.*two groups")
def children_with_two_parents():
    mean = theta()
    observe(pm.Normal("delta", mean[parent], dims="child")[child] + mean[idx])


@refused("'y'.*random variable decides")
def mixture_over_groups():
    observe(theta()[pm.Categorical("member", np.ones(G) / G, shape=N)])


@refused("'theta' links the groups but is not Gaussian")
def potential_on_the_largest():
    mean = theta()
    observe(mean[idx])
    pm.Potential("largest", -(mean.max() ** 2))


@refused("'y'.*across groups")
def scan_that_couples_groups():
    mean = theta()
    level = pytensor.scan(
        lambda last, mean: mean + last.mean(),
        None,
        [pt.zeros(G)],
        [mean],
        n_steps=T,
        return_updates=False,
    )
    observe(level, values=panel.T)


@refused("'y'.*steps through")
def scan_over_rows():
    level = pytensor.scan(
        lambda mean, last: mean + last, [theta()[idx]], [pt.zeros(())], return_updates=False
    )
    observe(level)


@refused("'theta'")
def groups_in_order():
    observe(theta(dims="g", transform=pm.distributions.transforms.ordered, initval=np.sort(w))[idx])


@refused("no variable or dim named 'thetta'.*mean 'theta'", at="thetta")
def misspelt_name():
    observe(theta()[idx])


@refused("'theta' has no hyperparameters")
def no_hyperparameters():
    observe(pm.Normal("theta", 0, 10, dims="g")[idx], pm.HalfNormal("sigma"))


@refused("'theta'.*single group")
def single_group():
    observe(theta(shape=1)[0 * idx])


@refused("'mu'.*single group", at="mu")
def split_at_a_scalar():
    observe(theta()[idx])


@refused("'y'.*non-finite")
def predictor_with_nan():
    observe(theta()[idx] * np.where(x > 1, np.nan, x))


@refused("'y'.*non-finite.*'x'")
def predictor_with_inf():
    pm.Bernoulli("y", logit_p=theta()[idx] * pm.Data("x", x * np.inf), observed=binary)


@refused("'y'.*non-finite.*shape \\(40,\\)")
def predictor_with_nan_beside_infinite_bounds():
    lifetimes = pm.Weibull.dist(pm.Gamma("shape", 3, 1), pt.exp(theta()[idx] + HOLES))
    pm.Censored("y", lifetimes, lower=None, upper=ENDS, observed=TIMES)


@refused("'theta'.*non-finite")
def group_covariate_with_nan():
    mean = pm.Normal("mu") * np.where(w == w.max(), np.nan, w)
    observe(pm.Normal("theta", mean, dims="g")[idx])


@refused("'y'.*non-finite")
def two_predictors_with_nan_in_the_same_rows():
    observe(theta()[idx] * HOLES + pm.Normal("b") * (2 * HOLES))


@refused("'y' is not finite")
def negative_time_beside_infinite_bounds():
    times = np.where(TIMES.min() == TIMES, -1, TIMES)
    lifetimes = pm.Weibull.dist(pm.Gamma("shape", 3, 1), pt.exp(theta()[idx]))
    pm.Censored("y", lifetimes, lower=None, upper=ENDS, observed=times)


@refused("'y' is not finite")
def outcome_outside_the_support_beside_a_hidden_nan():
    mean = theta()[idx] + pt.switch(np.isnan(HOLES), 0, HOLES)
    pm.Poisson("y", pt.exp(mean), observed=counts - 2)


@refused("'theta' combines 'z' with 'mu', 'tau'")
def offsets_that_cannot_be_recentred():
    mu, tau = hypers()
    observe(pm.Deterministic("theta", mu + tau * pt.sinh(offsets()))[idx])


@splits(shared={"sigma"})
def by_hand_with_a_dot_product():
    errors, sigma = y - theta()[idx], pm.HalfNormal("sigma")
    pm.Potential("y", -0.5 * pt.dot(errors, errors) / sigma**2 - N * pt.log(sigma))


@splits(shared={"b"})
def by_hand_with_the_outcomes_times_the_predictor():
    eta = theta()[idx] + pm.Normal("b") * x
    pm.Potential("y", counts @ eta - pt.exp(eta).sum())


@splits(shared={"sigma"})
def custom_density_that_sums_its_rows():
    def logp(value, mean, sigma):
        return -0.5 * pt.sum(((value - mean) / sigma) ** 2) - N * pt.log(sigma)

    pm.CustomDist("y", theta()[idx], pm.HalfNormal("sigma"), logp=logp, observed=y)


@refused("'y' cannot be split")
def by_hand_with_a_product_of_different_rows():
    errors = y - theta()[idx]
    pm.Potential("y", -errors @ errors - errors @ errors[::-1] / 2)


@refused("'z' has no hyperparameters", at="z")
def positive_offsets_times_a_scale_of_either_sign():
    observe((pm.Normal("b", 100, 50) * positive_offsets())[idx])


@refused("'y' is out of range")
def index_out_of_range():
    observe(theta()[idx + 1])


@refused("'y' is not finite")
def outcome_outside_the_support():
    pm.Poisson("y", pt.exp(theta()[idx]), observed=counts - 2)


@refused("'item'.*limit is 1,000")
def large_crossed_factor():
    rows = np.arange(6000)
    item = pm.Normal("item", shape=1001)
    observe(theta()[rows % G] + item[rows % 1001] - item[(rows + 1) % 1001], values=rows / 6000)


@refused("'item' crosses", at=["theta", "item"])
def split_at_two_crossed_factors():
    observe(theta()[idx] + pm.Normal("item", 0, pm.HalfNormal("s"), dims="k")[other])


@refused("'switch' is discrete")
def shared_discrete_variable():
    observe(theta()[idx] + pm.Bernoulli("switch", 0.5) * x)


@refused("bounds of 'delta' depend on the shared 'width'")
def local_bound_that_is_shared():
    mean, width = theta()[parent], pm.HalfNormal("width")
    observe(pm.Uniform("delta", mean - width, mean + width, dims="child")[child])
