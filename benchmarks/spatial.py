"""Models whose priors link the groups: one over a map to time, and one over time to calibrate."""

import numpy as np
import pymc as pm


def grid(areas: int) -> np.ndarray:
    """The adjacency matrix of areas that fill a square, row by row."""
    row, column = np.divmod(np.arange(areas), int(np.ceil(areas**0.5)))
    distance = abs(row[:, None] - row) + abs(column[:, None] - column)
    return (distance == 1).astype(int)


def spatial(areas: int, rows: int) -> pm.Model:
    """Counts with an exposure for each row, and an ICAR prior on the areas' log rates."""
    rng, neighbours = np.random.default_rng(0), grid(areas)
    sizes, axes = np.linalg.eigh(np.diag(neighbours.sum(axis=1)) - neighbours)
    field = axes[:, 1:] @ (rng.normal(size=areas - 1) / np.sqrt(sizes[1:]))
    area = np.repeat(np.arange(areas), rows)
    exposure = rng.uniform(0.5, 1.5, area.size)
    counts = rng.poisson(exposure * np.exp(-1 + 0.5 * field[area]))
    with pm.Model(coords={"area": range(areas)}) as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        phi = pm.ICAR("phi", W=neighbours, dims="area")
        theta = pm.Deterministic("theta", mu + tau * phi, dims="area")
        pm.Poisson("y", exposure * pm.math.exp(theta[area]), observed=counts)
    return model


def simulated(rng: np.random.Generator) -> tuple[pm.Model, dict[str, np.ndarray]]:
    """A random walk over 10 groups of 4 rows, and the values from its prior that made the rows."""
    groups, rows = 10, 4
    tau = rng.lognormal(-0.5, 0.5)
    theta = np.cumsum([rng.normal(0, 2), *rng.normal(0, tau, groups - 1)])
    group = np.repeat(np.arange(groups), rows)
    with pm.Model() as model:
        sd, start = pm.LogNormal("tau", -0.5, 0.5), pm.Normal.dist(0, 2)
        walk = pm.GaussianRandomWalk("theta", sigma=sd, init_dist=start, shape=groups)
        pm.Normal("y", walk[group], 1, observed=rng.normal(theta[group], 1))
    return model, {"tau": np.asarray(tau), "theta": theta}
