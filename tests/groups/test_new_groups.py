"""Predicting and updating linear models, from exact draws, against closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_twostage as pts
from tests.groups.gaussian import result

QUIET = {"progressbar": False, "random_seed": 0}
DRAWS, TAU, NOISE = 4000, 0.7, 0.5
long = pytest.mark.long


def normal_model(rows, centred=True):
    """``rows`` are (school, class, item, y). Every variable is Normal, with known scales."""
    *factors, y = zip(*rows, strict=True)
    coords = {
        dim: list(dict.fromkeys(labels))
        for dim, labels in zip(["school", "room", "item"], factors, strict=True)
    }
    school, room, item = (
        np.array([levels.index(label) for label in labels])
        for levels, labels in zip(coords.values(), factors, strict=True)
    )
    school_of = school[np.unique(room, return_index=True)[1]]
    with pm.Model(coords=coords) as model:
        a = pm.Normal("a", pm.Normal("mu"), TAU, dims="school")
        if centred:
            b = pm.Normal("b", a[school_of], TAU, dims="room")
        else:
            b = pm.Deterministic("b", a[school_of] + TAU * pm.Normal("z", dims="room"), dims="room")
        mean = pm.Deterministic("mean", b[room] + pm.Normal("v", 0, TAU, dims="item")[item])
        pm.Normal("y", mean, NOISE, observed=y)
    return model


def loadings(*terms):
    """A sum of mu and of some levels' own deviations, over all standard Normal sources."""
    return np.eye(len(SOURCES))[0] + TAU * np.isin(SOURCES, terms)


def exact(rows):
    """The mean and covariance of the sources, and the log evidence, given some rows."""
    design, y = np.array([loadings(*row[:3]) for row in rows]), [row[3] for row in rows]
    marginal = design @ design.T + NOISE**2 * np.eye(len(rows))
    gain = np.linalg.solve(marginal, design).T
    return (
        gain @ y,
        np.eye(len(SOURCES)) - gain @ design,
        stats.multivariate_normal(cov=marginal).logpdf(y),
    )


def assert_posterior(draws, rows, *terms):
    (mean, cov, _), weights = exact(rows), loadings(*terms)
    sd = np.sqrt(weights @ cov @ weights)
    assert abs(draws.mean() - weights @ mean) < 0.1 * sd
    assert abs(draws.std() / sd - 1) < 0.06


rng = np.random.default_rng(0)
OLD = [
    (f"s{n // 2}", f"r{n}", f"i{item}", rng.normal(n % 3))
    for n in range(12)
    for item in rng.choice(5, 3, replace=False)
]
SOURCES = ["mu", *(f"{kind}{n}" for kind in "sri" for n in range(20))]


def fitted(without=()):
    mean, cov, _ = exact(OLD)
    sources = np.random.default_rng(1).multivariate_normal(mean, cov, DRAWS)
    coords = {"school": [f"s{n}" for n in range(6)], "room": [f"r{n}" for n in range(12)]}
    coords["item"] = [f"i{n}" for n in range(5)]
    draws = {
        "mu": sources[:, 0],
        "a": sources @ np.transpose([loadings(s) for s in coords["school"]]),
        "b": sources @ np.transpose([loadings(f"s{n // 2}", f"r{n}") for n in range(12)]),
        "v": sources @ np.transpose([loadings(i) - loadings() for i in coords["item"]]),
    }
    kept = {name: x for name, x in draws.items() if name not in without}
    dims = {"a": ("school",), "b": ("room",), "v": ("item",)}
    return result(kept, {"y": np.array([row[3] for row in OLD])}, coords, dims)


CASES = {
    "one row of a new school": [("s9", "r19", "i2", 2.0)],
    "new rooms in known schools": [
        ("s3", "r15", "i0", 2.0),
        ("s1", "r16", "i4", 0.0),
        ("s3", "r15", "i1", 1.5),
    ],
    "all kinds at once": [
        ("s9", "r19", "i2", 2.0),
        ("s2", "r5", "i1", 1.0),
        ("s8", "r17", "i0", -0.5),
        ("s9", "r18", "i9", 1.0),
        ("s0", "r14", "i9", 0.5),
    ],
    "known levels alone": [("s2", "r5", "i1", 1.5), ("s0", "r0", "i1", 0.3)],
}


@pytest.mark.parametrize("centred", [True, False])
def test_predictions_are_those_of_the_closed_form(centred):
    rows, idata = CASES["all kinds at once"], fitted()
    found = pts.predict(idata, normal_model(rows, centred), **QUIET)
    assert set(found.predictions.data_vars) == {"y", "mean"} | (set() if centred else {"b"})
    np.testing.assert_array_equal(
        found.posterior["a"].sel(school="s2"), idata.posterior["a"][..., 2]
    )
    means = found.predictions["mean"].values.reshape(DRAWS, -1)
    for draws, row in zip(means.T, rows, strict=True):
        assert_posterior(draws, OLD, *row[:3])
    weights = np.array([loadings(*row[:3]) for row in rows])
    cov = weights @ exact(OLD)[1] @ weights.T + NOISE**2 * np.eye(len(rows))
    y = found.predictions["y"].values.reshape(DRAWS, -1)
    np.testing.assert_allclose(np.cov(y.T), cov, atol=0.12)


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=long)])
@pytest.mark.parametrize("case", CASES)
def test_an_update_is_the_closed_form_given_all_rows(case, centred):
    rows = CASES[case]
    found = pts.update(fitted(), normal_model(rows, centred), **QUIET)
    assert found.new_groups.attrs["reweighted"]
    assert_posterior(found.posterior["mu"], OLD + rows)
    for n, row in enumerate(rows):
        assert_posterior(found.posterior["mean"][..., n], OLD + rows, *row[:3])
        assert_posterior(found.posterior["a"].sel(school=row[0]), OLD + rows, row[0])


def test_each_new_group_has_its_predictive_density():
    rows = CASES["new rooms in known schools"]
    scores = pts.update(fitted(), normal_model(rows), **QUIET).new_groups
    for room, count in (("r15", 2), ("r16", 1)):
        expected = exact(OLD + [row for row in rows if row[1] == room])[2] - exact(OLD)[2]
        own = scores.sel(room=room)
        assert abs(own["elpd"] - expected) < 4 * own["error"] < 0.08
        assert own["rows"] == count


def test_updates_chain_and_keep_the_levels_that_they_have_no_rows_of(tmp_path):
    first, second = CASES["one row of a new school"], [("s9", "r18", "i3", 1.0)]
    pts.update(fitted(), normal_model(first), **QUIET).to_netcdf(tmp_path / "updated.nc")
    updated = pts.update(az.from_netcdf(tmp_path / "updated.nc"), normal_model(second), **QUIET)
    rows = [("s9", "r19", "i0", 0), ("s1", "r2", "i4", 0)]
    means = pts.predict(updated, normal_model(rows), **QUIET).predictions["mean"]
    for n, row in enumerate(rows):
        assert_posterior(means[..., n], OLD + first + second, *row[:3])


def simple(labels, index, y, prior=pm.Normal, likelihood=pm.Normal):
    with pm.Model(coords={"g": labels}) as model:
        likelihood("y", prior("u", pm.Normal("mu"), TAU, dims="g")[index], observed=y)
    return model


def simple_fit(labels=range(5), sd=0.3):
    rng = np.random.default_rng(2)
    draws = {"mu": rng.normal(0, sd, DRAWS), "u": rng.normal(size=(DRAWS, len(labels)))}
    return result(draws, {"y": np.arange(3.0)}, {"g": labels}, {"u": ("g",)})


def test_rows_that_say_too_much_leave_the_common_draws_alone():
    idata, y = simple_fit(), np.random.default_rng(0).normal(3, 1.2, 60)
    with pytest.warns(pts.TwoStageWarning, match="refit on all the rows would move") as caught:
        found = pts.update(idata, simple(range(10, 70), np.arange(60), y), **QUIET)
    assert len(caught) == 1
    mu = idata.posterior["mu"].values
    np.testing.assert_array_equal(found.posterior["mu"], mu)
    share = TAU**2 / (1 + TAU**2)
    noise = (found.posterior["u"].values - share * y - (1 - share) * mu[..., None]) / share**0.5
    assert stats.kstest(noise.ravel(), "norm").statistic < 0.005


def unnormalised(*args, **kwargs):
    return pm.CustomDist(*args, logp=lambda v, m, s: -(((v - m) / s) ** 2) / 2, **kwargs)


SKEWED = {
    "no successes": (
        (pm.Normal, stats.norm.logpdf),
        (lambda name, eta, **kw: pm.Bernoulli(name, logit_p=4 * eta, **kw), np.zeros(12, int)),
        lambda u: -12 * np.logaddexp(0, 4 * u),
    ),
    "two modes": (
        (pm.Normal, stats.norm.logpdf),
        (lambda name, eta, **kw: pm.Normal(name, eta**2, 0.3, **kw), np.ones(1)),
        lambda u: stats.norm.logpdf(1, u**2, 0.3),
    ),
    "positive": (
        (pm.LogNormal, lambda u, mu, sd: stats.lognorm.logpdf(u, sd, scale=np.exp(mu))),
        (pm.Poisson, np.array([0, 3])),
        lambda u: stats.poisson.logpmf([[0], [3]], abs(u)).sum(axis=0),
    ),
    "no constant": (
        (unnormalised, stats.norm.logpdf),
        (pm.Normal, np.ones(1)),
        lambda u: stats.norm.logpdf(1, u),
    ),
}


@pytest.mark.parametrize("case", SKEWED)
def test_an_update_is_that_of_a_grid(case):
    (prior, log_prior), (likelihood, y), log_likelihood = SKEWED[case]
    idata, grid = simple_fit(), np.linspace(-6, 9, 1500)
    found = pts.update(idata, simple(["new"], np.zeros(len(y), int), y, prior, likelihood), **QUIET)
    mu = idata.posterior["mu"].values.ravel()
    joint = log_prior(grid, mu[:, None], TAU) + log_likelihood(grid)
    expected = special.logsumexp(joint) + np.log((grid[1] - grid[0]) / DRAWS)
    assert found.new_groups["elpd"].item() == pytest.approx(expected, abs=0.03)
    mass = special.softmax(joint)
    cdf = np.interp(found.posterior["u"].values.ravel(), grid, mass.sum(axis=0).cumsum())
    assert stats.kstest(cdf, "uniform").statistic < 0.035
    assert found.posterior["mu"].mean() == pytest.approx(mass.sum(axis=1) @ mu, abs=0.02)
    assert found.posterior["mu"].std() == pytest.approx(
        np.sqrt(np.cov(mu, aweights=mass.sum(axis=1))), rel=0.05
    )


def linked(kind, labels):
    with pm.Model(coords={"g": labels}) as model:
        pm.Normal("mu")
        count = len(labels)
        if kind == "walk":
            u = pm.GaussianRandomWalk("u", 0, TAU, init_dist=pm.Normal.dist(), dims="g")
        elif kind == "process":
            u = pm.MvNormal("u", 0, TAU**2 * (1 + np.minimum.outer(labels, labels)), dims="g")
        elif kind == "chain":
            u = pm.ICAR("u", W=np.eye(count, k=1) + np.eye(count, k=-1), sigma=TAU, dims="g")
        elif kind == "potential":
            u = pm.Flat("u", dims="g")
            pm.Potential("steps", -((pt.diff(u) / TAU) ** 2).sum() / 2 - 1e4 * u.sum() ** 2)
        elif kind == "steps":
            u = TAU * pm.Normal("u", dims="g").cumsum()
        elif kind == "zero sum":
            u = pm.ZeroSumNormal("u", TAU, dims="g")
        else:
            u = pm.Normal("u", dims="g")
            u = u - u.mean()
        pm.Normal("y", pm.Deterministic("effect", u, dims="g")[-1:], observed=[1.0])
    return model


@pytest.mark.parametrize("kind", ["walk", "process", "potential", "steps", "chain"])
def test_linked_levels_go_on_from_the_known_ones(kind):
    effect = pts.predict(simple_fit(), linked(kind, np.arange(8)), **QUIET).predictions["effect"]
    steps = np.diff(effect.values.reshape(DRAWS, -1)[:, 4:])
    np.testing.assert_allclose(steps.T @ steps / DRAWS, TAU**2 * np.eye(3), atol=0.04)


@long
def test_a_row_informs_the_steps_of_a_walk_before_it():
    idata = simple_fit()
    found = pts.update(idata, linked("walk", np.arange(7)), **QUIET)
    variance = 2 + 2 * TAU**2
    assert found.new_groups["elpd"].item() == pytest.approx(
        stats.norm.logpdf(1, 0, variance**0.5), abs=0.03
    )
    means = found.posterior["u"].mean(("chain", "draw"))[4:]
    np.testing.assert_allclose(means, (1 + TAU**2 * np.arange(3)) / variance, atol=0.06)


def test_a_single_new_level_is_drawn_from_a_mixture():
    def mixture(name, mu, sd, dims):
        return pm.NormalMixture(name, [0.5, 0.5], pt.stack([mu - 1, mu + 1]), sd, dims=dims)

    found = pts.predict(simple_fit(), simple(["new"], [0], [0.0], mixture), **QUIET)
    assert found.posterior["u"].var() == pytest.approx(1.09 + TAU**2, rel=0.06)


def test_new_levels_need_not_sum_to_zero():
    found = pts.predict(simple_fit(), linked("zero sum", [3, "new"]), **QUIET)
    assert found.posterior["u"].sel(g="new").std() == pytest.approx(TAU * 1.2**0.5, rel=0.04)


def unlabelled(count, form="centred"):
    with pm.Model() as model:
        mu, index = pm.Normal("mu"), np.arange(count)
        u = pm.Normal("u", 0 if form == "non-centred" else mu, shape=count)
        means = {"centred": u[index], "non-centred": np.exp(mu) * u[index], "without an index": u}
        pm.Normal("y", means[form], observed=np.ones(count))
    return model


@pytest.mark.parametrize("function", [pts.predict, pts.update])
@pytest.mark.parametrize(
    ("idata", "model", "message"),
    [
        (simple_fit, lambda: unlabelled(3), "no labels"),
        (simple_fit, lambda: unlabelled(5), "no labels"),
        (simple_fit, lambda: unlabelled(5, "non-centred"), "no labels"),
        (simple_fit, lambda: unlabelled(5, "without an index"), "no labels"),
        (simple_fit, lambda: linked("steps", [3]), "Keep all fitted labels"),
        (simple_fit, lambda: linked("walk", [4, 5]), "Keep those in the coords of 'g'"),
        (simple_fit, lambda: linked("steps", [5, 6]), "put the new ones last"),
        (simple_fit, lambda: linked("less the mean", range(7)), "would change the effects"),
        (
            lambda: fitted(["mu"]),
            lambda: normal_model(CASES["one row of a new school"]),
            "no draws of 'mu'",
        ),
        (
            lambda: fitted(["v"]),
            lambda: normal_model(CASES["one row of a new school"]),
            "no draws of 'v'",
        ),
    ],
)
def test_what_cannot_be_matched_is_refused(function, idata, model, message):
    with pytest.raises(ValueError, match=message):
        function(idata(), model(), **QUIET)


def test_many_groups_move_the_common_variables_as_on_a_grid():
    """An error that is slight in each group's integral must not add up over them."""
    rng, count = np.random.default_rng(0), 300
    successes = rng.binomial(2, special.expit(rng.normal(0, 2, count)))
    with pm.Model(coords={"g": range(1, count + 1)}) as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 3), dims="g")
        pm.Binomial("y", 2, logit_p=u, observed=successes)
    tau = rng.normal(2, 0.25, DRAWS)
    idata = result(
        {"tau": tau, "u": np.zeros((DRAWS, 1))}, {"y": np.ones(1)}, {"g": [0]}, {"u": ("g",)}
    )
    z, mass = special.roots_hermitenorm(80)
    chances = (
        stats.binom.pmf(np.arange(3)[:, None, None], 2, special.expit(tau[:, None] * z)) @ mass
    )
    weights = special.softmax(np.bincount(successes) @ np.log(chances))
    found = pts.update(idata, model, **QUIET).posterior["tau"]
    assert abs(found.mean() - weights @ tau) < 0.1 * found.std()


def test_our_own_fit_knows_its_labels_and_its_model(tmp_path):
    def build(labels, likelihood=pm.Normal):
        with pm.Model(coords={"g": labels}) as model:
            u = pm.Normal("u", pm.Normal("mu"), TAU, dims="g")
            likelihood("y", u, NOISE, observed=np.ones(len(labels)), dims="g")
        return model

    fit = pts.sample(model=build([3, 1, 2]), var_names=["mu"], method="pools", cores=1, **QUIET)
    fit.to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    u = pts.predict(fit, build([4]), **QUIET).posterior["u"]
    assert (u - fit.posterior["mu"]).std() == pytest.approx(TAU, rel=0.05)
    with pytest.raises(ValueError, match="no draws of 'u'"):
        pts.predict(fit, build([4, 1]), **QUIET)
    with pytest.raises(ValueError, match="its 'y' is Normal, and the model's is Laplace"):
        pts.predict(fit, build([4], pm.Laplace), **QUIET)


def test_a_sampled_variable_that_the_model_lacks_is_refused():
    fit, model = simple_fit().posterior, simple(["new"], [0], [0.0])
    draws = {name: fit[name].values.reshape(DRAWS, -1).squeeze() for name in ("mu", "u")}
    rest = {"y": np.arange(3.0)}, {"g": range(5)}, {"u": ("g",)}
    with pytest.raises(ValueError, match="it has 'slope', which the model does not"):
        pts.predict(result({"slope": draws["mu"]} | draws, *rest), model, **QUIET)
    with pytest.warns(UserWarning, match="Unless you added that"):
        pts.predict(result(draws | {"contrast": draws["mu"]}, *rest), model, **QUIET)


@pytest.mark.parametrize("rows", [OLD, OLD[:9] + CASES["one row of a new school"] + OLD[9:]])
def test_the_fitted_rows_do_not_count_twice(rows):
    with pytest.raises(ValueError, match="count twice"):
        pts.update(fitted(), normal_model(rows), **QUIET)


def test_weights_that_leave_few_draws_are_reported():
    model = simple([0], np.zeros(1500, int), np.zeros(1500))
    with pytest.warns(pts.TwoStageWarning, match="weights leave an ESS of"):
        found = pts.update(simple_fit(), model, **QUIET)
    assert found.posterior["u"].std() == pytest.approx(1500**-0.5, rel=0.2)


def test_missing_outcomes_are_predicted():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = simple(["new", 1], np.arange(2), np.full(2, np.nan))
    y = pts.predict(simple_fit(), model, **QUIET).predictions["y"]
    np.testing.assert_allclose(y.var(("chain", "draw")), [1.09 + TAU**2, 2], rtol=0.08)
