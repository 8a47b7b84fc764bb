"""Crossed models as people write them, on simulated data of any size."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

ZOO = {}


@dataclass
class Design:
    """Rows of users and items, the items nested in topics, with a covariate and a predictor."""

    rows: int = 300
    users: int = 45
    items: int = 35
    topics: int = 5

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(0)
        self.user = rng.integers(self.users, size=self.rows)
        self.item = rng.integers(self.items, size=self.rows)
        self.topic_of = np.arange(self.items) % self.topics
        self.topic = self.topic_of[self.item]
        self.x = rng.normal(size=self.rows)
        self.age = rng.normal(40, 10, self.users)
        self.eta = (
            rng.normal(0, 0.8, self.users)[self.user]
            + rng.normal(0, 0.5, self.items)[self.item]
            + rng.normal(0, 0.5, self.topics)[self.topic]
            + (0.4 + rng.normal(0, 0.3, self.users)[self.user]) * self.x
        )
        self.y = self.eta + rng.normal(size=self.rows)
        self.yes = self.eta + rng.logistic(size=self.rows) > 0
        self.counts = rng.poisson(np.exp(self.eta) * rng.gamma(4, 1 / 4, self.rows))

    def effect(self, name):
        """Non-centred, by row."""
        z = pm.Normal(f"z_{name}", dims=name)
        return (pm.HalfNormal(f"sd_{name}") * z)[getattr(self, name)]

    def predictor(self):
        fixed = pm.Normal("mu", 0, 2) + pm.Normal("b") * self.x
        return fixed + self.effect("user") + self.effect("item")


def built(name, design=None):
    d = design or Design()
    coords = {"user": range(d.users), "item": range(d.items), "topic": range(d.topics)}
    with pm.Model(coords=coords) as model:
        ZOO[name](d)
    return model


def form(function):
    ZOO[function.__name__] = function
    return function


@form
def logistic(d):
    pm.Bernoulli("y", logit_p=d.predictor(), observed=d.yes)


@form
def centred_and_nested(d):
    topic = pm.Normal("t", pm.Normal("mu"), pm.HalfNormal("sd_topic"), dims="topic")
    item = pm.Normal("i", topic[d.topic_of], pm.HalfNormal("sd_item"), dims="item")
    user = pm.Normal("u", pm.Normal("g", 0, 0.1) * d.age, pm.HalfNormal("sd_user"), dims="user")
    pm.Normal("y", user[d.user] + item[d.item], pm.HalfNormal("sigma"), observed=d.y)


@form
def correlated_slopes(d):
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    user = (root @ pm.Normal("z_user", shape=(2, d.users))).T
    root, _, _ = pm.LKJCholeskyCov("root_item", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    item = pm.MvNormal("i", pm.Normal("mu", shape=2), chol=root, shape=(d.items, 2))
    both = user[d.user] + item[d.item]
    pm.Poisson("y", pt.exp(both[:, 0] + both[:, 1] * d.x), observed=d.counts)


@form
def three_factors_of_counts(d):
    mean = pt.exp(d.predictor() + d.effect("topic"))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.2), observed=d.counts)


@form
def ordinal(d):
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=ordered, initval=np.array([-1.0, 0, 1]))
    eta = pm.Normal("b") * d.x + d.effect("user") + d.effect("item")
    pm.OrderedLogistic("y", eta, cuts, observed=np.digitize(d.y, [-1, 0, 1]), compute_p=False)


@form
def item_response(d):
    ability = pm.Normal("ability", dims="user")
    difficulty = pm.Normal("difficulty", pm.Normal("mu"), pm.HalfNormal("sd"), dims="item")
    sharpness = pm.LogNormal("sharpness", 0, pm.HalfNormal("sd_sharp", 0.5), dims="item")
    logit = sharpness[d.item] * (ability[d.user] - difficulty[d.item])
    pm.Bernoulli("y", logit_p=logit, observed=d.yes)


@form
def item_response_as_a_matrix(d):
    ability = pm.Normal("ability", 0, pm.HalfNormal("sd"), dims="user")
    sharpness = pm.Gamma("sharpness", 8, 8, dims="item")
    guess = pm.Beta("guess", 2, 12, dims="item")
    known = pm.math.sigmoid(sharpness * (ability[:, None] - pm.Normal("difficulty", dims="item")))
    truth = d.rng.normal(size=(d.users, 1)) - d.rng.normal(size=d.items)
    pm.Bernoulli(
        "y", guess + (1 - guess) * known, observed=truth > d.rng.logistic(size=truth.shape)
    )


@form
def heavy_tails(d):
    user = pm.StudentT("u", nu=4, mu=pm.Normal("mu"), sigma=pm.HalfNormal("sd_user"), dims="user")
    item = pm.HalfNormal("sd_item") * pm.StudentT("z_item", nu=4, dims="item")
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma")
    pm.StudentT("y", nu=nu, mu=user[d.user] + item[d.item], sigma=sigma, observed=d.y)


@form
def scales_that_vary(d):
    sd = pm.HalfNormal("sd_item", dims="topic")
    item = pm.Normal("i", 0, sd[d.topic_of], dims="item")
    noise = pt.exp(pm.Normal("log_sigma") + pm.Normal("noise", 0, 0.3, dims="user")[d.user])
    pm.Normal("y", pm.Normal("mu") + d.effect("user") + item[d.item], noise, observed=d.y)


@form
def scales_relative_to_the_noise(d):
    sigma = pm.HalfNormal("sigma")
    user = pm.Normal("u", 0, sigma * pm.HalfNormal("ratio"), dims="user")
    pm.Normal("y", pm.Normal("mu") + user[d.user] + d.effect("item"), sigma, observed=d.y)


@form
def two_outcomes(d):
    user, item = d.effect("user"), d.effect("item")
    pm.Normal("y", pm.Normal("mu") + user + item, pm.HalfNormal("sigma"), observed=d.y)
    pm.Bernoulli("yes", pm.math.invprobit(pm.HalfNormal("load") * user), observed=d.yes)
    pm.Normal("new_user", 0, pm.modelcontext(None)["sd_user"])


@form
def zero_inflated_with_fixed_levels(d):
    eta = pm.ZeroSumNormal("t", dims="topic")[d.topic] + d.predictor()
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 4, 1), pt.exp(eta), observed=d.counts)


@form
def one_factor(d):
    user = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sd"), dims="user")
    pm.Binomial("y", 3, logit_p=user[d.user] + pm.Normal("b") * d.x, observed=d.counts.clip(0, 3))


@form
def item_response_without_hyperparameters(d):
    sharpness = pm.LogNormal("sharpness", 0, 0.5, dims="item")[d.item]
    ability, difficulty = pm.Normal("ability", dims="user"), pm.Normal("difficulty", dims="item")
    pm.Bernoulli("y", logit_p=sharpness * (ability[d.user] - difficulty[d.item]), observed=d.yes)
