"""Linear models with one unknown scale, whose posteriors and predictions have closed forms."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

from pymc_twostage.compat import dataset, inference_data

G, N, NOISE, DRAWS = 24, 120, 0.8, 8000
rng = np.random.default_rng(0)
group = rng.permutation(
    np.r_[np.arange(G - 1), rng.integers(G - 1, size=N - G + 1)]
)  # one is empty
item, region = rng.integers(6, size=N), np.arange(G) // 2
x = rng.normal(1, 1, N)
LABELS = [f"s{n}" for n in range(G)]
COORDS = {"school": LABELS, "region": range(G // 2), "item": list("abcdef"), "k": ["a", "b"]}
TAUS = np.linspace(0.005, 3.5, 200)
ROOT = np.linalg.cholesky([[1, 0.6], [0.6, 1]])

# Each gives the rows' means from tau and from standard Normal variables, in NumPy or PyTensor.
MEANS = {
    "intercepts": (
        {"mu": (), "b": (), "z": ("school",)},
        lambda tau, mu, b, z: (mu + tau * z)[group] + b * x,
    ),
    "slopes": (
        {"mu": ("k",), "z": ("school", "k")},
        lambda tau, mu, z: ((mu + z @ (tau * ROOT.T))[group] * np.c_[np.ones(N), x]).sum(1),
    ),
    "nested": (
        {"mu": (), "u": ("region",), "z": ("school",)},
        lambda tau, mu, u, z: mu + 0.5 * u[region[group]] + tau * z[group],
    ),
    "crossed": (
        {"mu": (), "v": ("item",), "z": ("school",)},
        lambda tau, mu, v, z: mu + 0.3 * v[item] + tau * z[group],
    ),
    "walk": (
        {"mu": (), "z": ("school",)},
        lambda tau, mu, z: (mu + tau * z.cumsum())[group],
    ),
    "zero_sum": (
        {"mu": (), "z": ("school",)},
        lambda tau, mu, z: (mu + tau * z)[group],
    ),
}


@dataclass(frozen=True)
class Case:
    name: str

    def unpacked(self, u):
        """The standard Normal variables in ``u[..., all their values]``."""
        values, at = {}, 0
        for name, dims in MEANS[self.name][0].items():
            shape = [len(COORDS[dim]) for dim in dims]
            size = int(np.prod(shape))
            values[name] = u[..., at : at + size].reshape((*u.shape[:-1], *shape))
            at += size
        if self.name == "zero_sum":
            values["z"] = values["z"] - values["z"].mean(axis=-1, keepdims=True)
        return values

    @cached_property
    def designs(self):
        """``[tau, row, value]``. The means are affine in tau."""
        dims, mean = MEANS[self.name]
        size = sum(int(np.prod([len(COORDS[dim]) for dim in own])) for own in dims.values())
        zero, one = (
            np.column_stack([mean(tau, **self.unpacked(u)) for u in np.eye(size)]) for tau in (0, 1)
        )
        return zero + TAUS[:, None, None] * (one - zero)

    @cached_property
    def y(self):
        design, rng = self.designs[40], np.random.default_rng(1)
        return rng.normal(design @ rng.normal(size=design.shape[1]), NOISE)

    def model(self, y=None, prior_sd=1.0):
        dims, mean = MEANS[self.name]
        with pm.Model(coords=COORDS) as model:
            tau, values = pm.HalfNormal("tau", prior_sd), {}
            for name, own in dims.items():
                family = pm.ZeroSumNormal if (self.name, name) == ("zero_sum", "z") else pm.Normal
                values[name] = family(name, dims=own or None)
            pm.Normal("y", mean(tau, **values), NOISE, observed=self.y if y is None else y)
        return model

    def given(self, rows):
        """For each tau: log p(tau, y[rows]), and the mean and precision of the other values."""
        design, y = self.designs[:, rows] / NOISE, self.y[rows] / NOISE
        precision, pull = design.mT @ design + np.eye(design.shape[2]), y @ design
        mean = np.linalg.solve(precision, pull[..., None])[..., 0]
        twice = (mean * pull).sum(1) - y @ y - np.linalg.slogdet(precision)[1] - TAUS**2
        return twice / 2 - len(y) * np.log(NOISE * np.sqrt(2 * np.pi)), mean, precision

    def elpd(self, owner):
        """Of each level of a factor, given the rows of all the others."""
        whole = logsumexp(self.given(owner >= 0)[0])
        return np.array([whole - logsumexp(self.given(owner != n)[0]) for n in np.unique(owner)])

    def means(self, rows):
        """The posterior means of tau and of the first value, given some rows."""
        logp, mean, _ = self.given(rows)
        return softmax(logp) @ np.c_[TAUS, mean[:, 0]]

    @cached_property
    def draws(self):
        rng, (logp, mean, precision) = np.random.default_rng(2), self.given(group >= 0)
        at = rng.choice(len(TAUS), DRAWS, p=softmax(logp))
        factor, u = np.linalg.cholesky(np.linalg.inv(precision)), mean[at]
        for n in np.unique(at):
            u[at == n] += rng.normal(size=u[at == n].shape) @ factor[n].T
        return {"tau": TAUS[at], **self.unpacked(u)}

    def idata(self, without=()):
        """Independent draws from the exact posterior."""
        kept = {name: values for name, values in self.draws.items() if name not in without}
        return result(kept, {"y": self.y}, COORDS, MEANS[self.name][0])


def result(draws, observed, coords, dims):
    """What a sampler would return for ``draws[draw, ...]``, as two chains."""
    chains = {name: values.reshape(2, -1, *values.shape[1:]) for name, values in draws.items()}
    return inference_data(
        {
            "posterior": dataset(chains, coords, dims, draws=True),
            "observed_data": dataset(observed, {}, {}, draws=False),
        }
    )


case = cache(Case)
