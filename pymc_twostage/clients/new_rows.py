"""A Bambi model's PyMC model on other rows, with the priors and transformations of the fit."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.sparse import csr_matrix

from pymc_twostage.clients.formula import reading
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array

if TYPE_CHECKING:
    import bambi


def rebuilt(spec: "bambi.Model", frame: pd.DataFrame, with_response: bool) -> pm.Model:
    """Have Bambi build a copy of the model whose terms hold the new rows.

    Its factors have the frame's levels. Its variables are those that ``Model.fit`` reports: the
    intercept of the raw predictors, and the effects without offsets.
    """
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise TypeError("data must be a pandas DataFrame with at least one row.")
    with reading():
        parts = "_components" if "_components" in vars(spec) else "components"
        holder = (
            "_response_component" if "_response_component" in vars(spec) else "response_component"
        )
        components, response = getattr(spec, parts), getattr(spec, holder)
        terms = [
            term for part in components.values() for term in getattr(part, "terms", {}).values()
        ]
        needed = {name for term in terms for name in term.term.var_names}
    _ensure_columns(frame, needed & set(spec.data))
    twin = _with(spec, center_predictors=False, noncentered=False)
    setattr(twin, parts, {name: _component_on(part, frame) for name, part in components.items()})
    setattr(
        twin,
        holder,
        _with(response, term=_response_term(response.term, frame, spec.data, with_response)),
    )
    twin.build()
    _report_categories(twin.backend.model)
    return twin.backend.model


def _response_term(term: Any, frame: pd.DataFrame, fitted: pd.DataFrame, is_needed: bool) -> Any:
    """Bambi's term of the response on the new rows. Predictions ignore the rows' weights."""
    values = _response_on(term, frame, fitted, is_needed)
    twin = _with(term, term=_with(term.term, data=values))
    if term.is_weighted and not is_needed:
        twin.is_weighted, twin.term.data = False, values[:, 0]
    twin.__class__ = type("Response", (type(term),), {"data": twin.data.view(_Rows)})
    return twin


def _report_categories(model: pm.Model) -> None:
    """Make an ordinal family's parameter each category's chance, as Bambi's results have it."""
    node = model.observed_RVs[0].owner
    if isinstance(node.op, pm.Categorical):
        [old] = [
            var for var in model.deterministics if "__obs__" in model.named_vars_to_dims[var.name]
        ]
        model.deterministics.remove(old)
        del model.named_vars[old.name]
        pm.Deterministic(old.name, node.inputs[-1], model, model.named_vars_to_dims[old.name])


def fitted_rows(spec: "bambi.Model") -> pd.DataFrame:
    """The model's frame without the rows that ``dropna`` left out."""
    with reading():
        components = vars(spec).get("_components") or spec.components
        used = components[spec.family.likelihood.parent].design.data.columns
    return spec.data.dropna(subset=used)


class _Rows(np.ndarray):
    """Bambi squeezes its response, which would take away the axis of a single row."""

    def squeeze(self, axis: Any = None) -> Any:
        return self.reshape(len(self), *(n for n in self.shape[1:] if n > 1))


def _with(original: Any, **attributes: Any) -> Any:
    twin = copy(original)
    for name, value in attributes.items():
        setattr(twin, name, value)
    return twin


def _ensure_columns(frame: pd.DataFrame, names: set[str]) -> None:
    if missing := sorted(names - set(frame)):
        raise ValueError(f"data has no column {listing(missing)}, which the formula needs.")
    if gaps := sorted(name for name in names if frame[name].isna().any()):
        raise ValueError(f"data has missing values in {listing(gaps)}. Drop or fill those rows.")


def _component_on(component: Any, frame: pd.DataFrame) -> Any:
    """A linear predictor with its terms on the new rows. A constant parameter stays as it is."""
    if not hasattr(component, "terms"):
        return component
    if component.hsgp_terms:
        raise ValueError(
            f"The basis of {listing(component.hsgp_terms)} cannot be built on other rows. Use a "
            "spline such as bs() in its place, or Bambi's own predict for known groups."
        )
    terms = {}
    for name, term in component.terms.items():
        if name in component.group_specific_terms:
            terms[name] = _group_term_on(term, frame)
        else:
            terms[name] = _with(term, data=_columns(term.term, frame, term.data))
    return _with(component, terms=terms)


def _columns(term: Any, frame: pd.DataFrame, fitted: Array) -> Array:
    """A term of the formula on the new rows, in the layout that it has for the fitted ones."""
    return np.reshape(term.eval_new_data(frame), (len(frame), *fitted.shape[1:]))


def _values(component: Any, frame: pd.DataFrame) -> Any:
    """What a column's name, or a call in the formula, gives on the new rows."""
    if not hasattr(component, "call"):
        return frame[component.name]
    found = component.call.eval(frame, component.env)
    if hasattr(found, "contrast"):  # from C()
        return found.data
    return found.eval() if component.kind == "proportion" else found


def _group_term_on(term: Any, frame: pd.DataFrame) -> Any:
    """Each of the frame's levels gets an effect of its own, where Bambi gives new ones only one."""
    texts = []
    for component in term.term.factor.components:
        known = {level: str(level) for level in component.levels}
        texts.append([known.get(value, str(value)) for value in _values(component, frame)])
    index, labels = pd.factorize(pd.Index(map(":".join, zip(*texts, strict=True))))
    predictor = _columns(term.term.expr, frame, term.predictor)
    weights = predictor.reshape(len(frame), -1)
    rows, within = np.indices(weights.shape).reshape(2, -1)
    design = csr_matrix((weights.ravel(), (rows, index[rows] * weights.shape[1] + within)))
    inner = _with(term.term, expr=_with(term.term.expr, data=predictor), groups=list(labels))
    return _with(term, term=inner, data=design, group_index=index)


def _response_on(
    response: Any, frame: pd.DataFrame, fitted: pd.DataFrame, is_needed: bool
) -> Array:
    """The response of the new rows, coded as in the fit, or else values that stand in for it."""
    [component], old = response.term.components, response.term.data
    if not is_needed:
        stand_in = np.repeat(old[:1], len(frame), axis=0)
        if component.kind == "proportion":
            _ensure_columns(frame, {getattr(component.call.args[1], "name", "")} & set(fitted))
            return np.outer(component.eval_new_data(frame), [0, 1]).astype(int)
        if response.is_censored:
            return stand_in * [1, 0]
        has_fixed_bounds = response.is_truncated and (old[:, 1:] == old[0, 1:]).all()
        if (
            old.ndim == 1
            or component.kind == "categoric"
            or response.is_weighted
            or has_fixed_bounds
        ):
            return stand_in
    _ensure_columns(frame, component.var_names & set(fitted))
    values = _values(component, frame)
    if component.kind != "categoric":
        return np.asarray(values)
    if unknown := set(values) - set(component.levels):
        raise ValueError(
            f"The response has {listing(unknown)}, and the fit {listing(component.levels)}."
        )
    if old.ndim == 1:
        return np.asarray(values == component.reference).astype(int)
    return component.eval_new_data(frame)
