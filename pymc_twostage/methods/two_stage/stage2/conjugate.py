"""Conjugate updates of hyperparameters, each found by a matcher that reads the graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import lapack

from pymc_twostage.graphs.linearity import exponent
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.numerics.matrices import packed, unravelled
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Term, Variable
from pymc_twostage.rewrite.linear_form import NORMAL_FAMILIES, LinearForm, residual_of

MOST_NORMAL_WORK = 2e7  # rows of the design times its columns squared


@dataclass(frozen=True)
class Rule:
    """A closed-form draw of some hyperparameters from their conditional.

    ``draw`` takes a generator and the values of ``needs``; it returns those of ``variables``.
    """

    title: str
    variables: list[Variable]
    needs: list[Var]
    draw: Callable[..., Sequence[Array]]


def find_rules(blueprint: Blueprint) -> list[Rule]:
    """The conjugate updates that the model allows, with at most one for each hyperparameter."""
    bounds = blueprint.joint.read_by(*(var.backward for var in blueprint.commons if var.transform))
    free = [var for var in blueprint.roles.hyper if not var.discrete and var not in bounds]
    rules: list[Rule] = []
    means: list[Variable] = []
    block = None
    for var in free:
        if var.scale == "plain" and (wider := normal_means(blueprint, [*means, var])):
            means, block = [*means, var], wider
        elif rule := gamma_power(blueprint, var) or wishart_precision(blueprint, var):
            rules.append(rule)
    return rules if block is None else [block, *rules]


def _terms(blueprint: Blueprint, variables: Sequence[Variable]) -> list[Term]:
    """The terms that involve the variables. One that is cut across the stages has no family."""
    joint, names = blueprint.joint, [var.name for var in variables]
    return [
        Term(name, "potential") if name in blueprint.roles.stage1 else joint.terms[name]
        for name, parts in blueprint.stage2_parts.items()
        if name in names or not set(variables).isdisjoint(joint.read_by(*parts))
    ]


def normal_means(blueprint: Blueprint, variables: list[Variable]) -> Rule | None:
    """Variables that every term they touch has only in a Gaussian residual, and linearly.

    With residuals ``r + J (x - x0)`` of covariance ``S``, ``x`` is Normal with precision
    ``P = sum J' S⁻¹ J`` and mean ``x0 - P⁻¹ sum J' S⁻¹ r``. A flat prior adds nothing. All such
    variables are drawn together, so intercepts and slopes mix however they are correlated.
    """
    env = blueprint.joint.env
    values = [var.value for var in variables]
    shapes = [env.shape(value) for value in values]
    size = sum(map(prod, shapes))
    needs = []
    designs = []
    joint = []
    for term in _terms(blueprint, variables):
        if term.family == "flat":
            continue
        if term.family not in NORMAL_FAMILIES or env.reads(term.params[1]) & set(values):
            return None
        residual, spread = residual_of(term), term.params[1]
        form, shape = LinearForm(env, [residual], values), env.shape(residual)
        if not form.is_linear or prod(shape) * size**2 > MOST_NORMAL_WORK:
            return None
        columns = [column.reshape(shape) for value in values for column in form.columns(value)]
        designs.append(np.stack(columns, axis=-1))
        joint.append(term.family == "multivariate_normal")
        needs += [residual, spread]
    draw = _NormalDraw(shapes, designs, joint)
    return (
        Rule("Normal", variables, [pt.concatenate([v.ravel() for v in values]), *needs], draw)
        if needs
        else None
    )


@dataclass(frozen=True)
class _NormalDraw:
    """A joint draw of all the means, whose residuals are linear in them by ``designs``."""

    shapes: list[tuple[int, ...]]
    designs: list[Array]
    multivariate: list[bool]

    def __call__(self, rng: np.random.Generator, current: Array, *terms: Array) -> list[Array]:
        parts = [
            self._normal_equations(n, *terms[2 * n : 2 * n + 2]) for n in range(len(self.designs))
        ]
        precision, grad = map(sum, zip(*parts, strict=True))
        root, failed = lapack.dpotrf(precision, lower=1)
        if failed:
            raise ValueError(
                "The conditional of the population's means is improper: the groups do not "
                "identify them. Give them proper priors."
            )
        noisy = root @ rng.standard_normal(len(root)) - grad
        step = lapack.dpotrs(root, noisy, lower=1)[0]
        return unravelled(current + step, self.shapes)

    def _normal_equations(self, n: int, residual: Array, spread: Array) -> tuple[Array, Array]:
        """``J' S⁻¹ J`` and ``J' S⁻¹ r`` of one term."""
        design, multivariate = self.designs[n], self.multivariate[n]
        width = design.shape[-2] if multivariate else 1
        if np.size(spread) == width**2:  # the same for all rows, so their products can be kept
            spread = np.reshape(spread, (width, width))
            weight = np.linalg.inv(spread) if multivariate else spread**-2.0
            matrix, products = self._products[n]
            grad = (np.reshape(residual, (-1, width)) @ weight).ravel() @ matrix
            return products @ weight.ravel(), grad
        both = np.concatenate([design, residual[..., None]], axis=-1)
        if multivariate:
            white = np.linalg.inv(np.linalg.cholesky(spread)) @ both
        else:
            white = both / np.asarray(spread)[..., None]
        white = white.reshape(-1, both.shape[-1])
        gram = white.T @ white
        return gram[:-1, :-1], gram[:-1, -1]

    @cached_property
    def _products(self) -> list[tuple[Array, Array]]:
        """Each design as a matrix, and its columns' products for each pair of a row's elements."""
        found = []
        for design, multivariate in zip(self.designs, self.multivariate, strict=True):
            size = design.shape[-1]
            rows = design.reshape(-1, design.shape[-2] if multivariate else 1, size)
            products = np.tensordot(rows, rows, (0, 0)).transpose(1, 3, 0, 2)
            found.append((packed(rows.reshape(-1, size)), products.reshape(size, size, -1)))
        return found


def _gamma_form(term: Term) -> tuple[list[tuple[Var, Any]], Var] | None:
    """The density as a product of powers, times ``exp(-energy)``."""
    x = term.value
    match term.family, term.params if term.family else ():
        case "normal" | "lognormal", (_, sigma):
            residual = residual_of(term)
            return [(sigma, -1.0), (residual, 0.0)], 0.5 * (residual / sigma) ** 2
        case "gamma", (shape, scale):
            return [(x, shape - 1), (scale, -shape)], x / scale
        case "exponential", (scale,):
            return [(x, 0.0), (scale, -1.0)], x / scale
        case "invgamma", (shape, scale):
            return [(x, -shape - 1), (scale, shape)], scale / x
    return None


def gamma_power(blueprint: Blueprint, var: Variable) -> Rule | None:
    """A positive ``v`` whose conditional is ``v^a exp(-b v^p)``, element by element.

    Then ``v^p`` is Gamma with shape ``(a + 1) / p`` and rate ``b``. That covers an InverseGamma
    variance, a Gamma precision or rate, and a HalfFlat prior on any of them or on an sd.
    """
    if var.scale != "log":
        return None
    env = blueprint.joint.env
    powers = set()
    needs = []
    elements = []
    for term in _terms(blueprint, [var]):
        if term.family == "half_flat":
            continue
        if (form := _gamma_form(term)) is None:
            return None
        bases, energy = form
        carriers = [(base, times) for base, times in bases if var.value in env.reads(base)]
        if len(carriers) != 1 or var.value in env.reads(*(pt.as_tensor(t) for _, t in bases)):
            return None
        [(base, times)] = carriers
        own = exponent(base, var.value)
        which = _elements(blueprint, var, base, own) if own else None
        if not own or which is None:
            return None
        powers.add(exponent(energy, var.value))
        elements.append(np.broadcast_to(which, env.shape(energy)).ravel())
        needs += [pt.broadcast_to(own * times, env.shape(energy)), energy]
    power = powers.pop() if len(powers) == 1 else None
    if not power:
        return None
    draw = _GammaDraw(power, elements)
    proper = (draw.conditional(*env.at([var.value, *needs]))[0] > 0).all()
    title = "Gamma" if power > 0 else "InverseGamma"
    return Rule(title, [var], [var.value, *needs], draw) if proper else None


def _elements(blueprint: Blueprint, var: Variable, base: Var, power: float) -> Array | None:
    """For each element of ``base``, the element of the variable that it is a power of."""
    env = blueprint.joint.env
    shape = env.shape(var.value)
    codes = np.sort(np.random.default_rng(0).uniform(size=prod(shape)))
    at_one, coded = (
        env.at([base], {var.value: np.exp(c).reshape(shape)})[0] for c in (0 * codes, codes)
    )
    with np.errstate(all="ignore"):
        found = np.log(coded / at_one) / power
    which = np.searchsorted(codes, found - 1e-10).clip(max=len(codes) - 1)
    return which if (abs(codes[which] - found) < 1e-10).all() else None


@dataclass(frozen=True)
class _GammaDraw:
    """A draw of ``v`` from ``v^a exp(-b v^power)``. ``elements`` maps each term's rows to ``v``."""

    power: float
    elements: list[Array]

    def conditional(self, current: Array, *terms: Array) -> tuple[Array, Array]:
        """Shape and rate of ``(v / current)^p``."""
        count, energy = np.zeros((2, current.size))
        for n, which in enumerate(self.elements):
            count += np.bincount(which, terms[2 * n].ravel(), current.size)
            energy += np.bincount(which, terms[2 * n + 1].ravel(), current.size)
        return (count + 1) / self.power, energy

    def __call__(self, rng: np.random.Generator, current: Array, *terms: Array) -> list[Array]:
        shape, rate = self.conditional(current, *terms)
        ratio = rng.standard_gamma(shape if current.ndim else shape[0]) / rate
        return [current * ratio.reshape(current.shape) ** (1 / self.power)]


def wishart_precision(blueprint: Blueprint, var: Variable) -> Rule | None:
    """A Wishart(nu, V) precision of ``n`` residuals is Wishart(nu + n, (V⁻¹ + sum r r')⁻¹)."""
    joint, prior = blueprint.joint, blueprint.joint.terms[var.name]
    if prior.family != "wishart" or var.value.ndim != 2:
        return None
    point, residuals = joint.jittered(np.random.default_rng(0), 0.5), []
    for term in _terms(blueprint, [var]):
        if term is prior:
            continue
        if term.family != "multivariate_normal":
            return None
        residual, covariance = residual_of(term), term.params[1]
        if var.value in joint.env.reads(residual) or joint.env.reads(covariance) != {var.value}:
            return None
        identity = joint.env.at([covariance], point)[0] @ point[var.value]
        if not np.allclose(identity, np.eye(len(point[var.value]))):
            return None
        residuals.append(residual)
    nu, scale_root = prior.rv.owner.inputs[-2:]
    return Rule("Wishart", [var], [nu, scale_root, *residuals], _wishart_draw)


def _wishart_draw(
    rng: np.random.Generator, nu: Array, root: Array, *residuals: Array
) -> list[Array]:
    rows = np.vstack([residual.reshape(-1, len(root)) for residual in residuals])
    scale = np.linalg.inv(np.linalg.inv(root @ root.T) + rows.T @ rows)
    bartlett = np.tril(rng.standard_normal(root.shape), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(nu + len(rows) - np.arange(len(root)))))
    lower = np.linalg.cholesky(scale) @ bartlett
    return [lower @ lower.T]
