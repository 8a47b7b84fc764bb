"""Bambi models in, and what ``Model.fit`` returns out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import pymc as pm

from pymc_twostage.aliases import Level
from pymc_twostage.clients.centring import REMEDY, centrings, unmarked, with_uncentred
from pymc_twostage.clients.client import Client
from pymc_twostage.clients.formula import Formula, GroupTerm, reading, version_of
from pymc_twostage.clients.new_rows import fitted_rows, rebuilt
from pymc_twostage.compat import InferenceData, groups_of, inference_data
from pymc_twostage.errors import SplitError, listing, warn
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.walk import Var
from pymc_twostage.report.diagnostics import POOL_ESS
from pymc_twostage.results.request import Request
from pymc_twostage.rewrite.reading import Reading

if TYPE_CHECKING:
    from bambi import Model

NOT_MCMC = ("vi", "laplace")


class Uncentring(Client):
    """A PyMC model that Bambi built. Its intercepts come back as those of the raw predictors."""

    def __init__(self, spec: "Model") -> None:
        self.spec, self.formula = spec, Formula.of(spec)
        super().__init__(self.formula.model)
        self.moved = centrings(self.formula)

    def on_rows(self, data: pd.DataFrame | None, with_response: bool) -> pm.Model:
        return rebuilt(self.spec, fitted_rows(self.spec) if data is None else data, with_response)

    def column(self, name: str) -> Any:
        if name not in self.spec.data:
            raise ValueError(
                f"The frame has no {name!r}. Choose from {listing(self.spec.data, 12)}."
            )
        return fitted_rows(self.spec)[name].to_numpy()

    def amended(self, wanted: Request, model: Reading) -> Request:
        return with_uncentred(wanted, self.moved, model.joint.outputs)

    def reported(self, outputs: Mapping[str, Var]) -> dict[str, Var]:
        raw = {name: how.uncentred(outputs[name], outputs) for name, how in self.moved.items()}
        return {**outputs, **raw}

    def result(self, idata: InferenceData) -> InferenceData:
        groups = groups_of(super().result(idata))
        return inference_data({name: unmarked(group) for name, group in groups.items()})


class BambiBackend(Uncentring):
    """A ``backend.model`` that was passed alone, so the user may have either intercept in mind."""

    def __init__(self, backend: Any) -> None:
        with reading():
            spec = backend.spec
        super().__init__(spec)
        if self.moved:
            warn(
                f"Bambi centred this model's predictors. The result has {listing(self.moved)} "
                "for the raw ones, as Model.fit does, so use Bambi's predict and "
                f"compute_log_likelihood on it, not PyMC's. {REMEDY}"
            )


class Bambi(Uncentring):
    """A ``bambi.Model``, built or not."""

    method_argument = "inference_method"

    def __init__(self, spec: "Model") -> None:
        with reading():
            built, self._predict = spec.built, spec.predict
        if not built:
            spec.build()
        super().__init__(spec)
        self.backend = spec.backend
        self.omit_offsets, self.include_response_params = True, False

    def take_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        rest = dict(given)
        self.omit_offsets = rest.pop("omit_offsets", self.omit_offsets)
        self.include_response_params = rest.pop("include_response_params", False)
        method = rest.pop(self.method_argument, None)
        if str(method).lower() in NOT_MCMC:
            raise ValueError(f"pts.sample is MCMC. Leave {self.method_argument}={method!r} out.")
        return rest

    def level(self, at: Level | None) -> Level | None:
        """A factor, or any of its terms, stands for the factor's dim."""
        if not self.formula.groups:
            raise SplitError(
                "The formula has no group-specific term such as (1 | group), so there is nowhere "
                "to split it. Add one, or leave split out."
            )
        if isinstance(at, list | tuple | set):
            return [self.level(item) for item in at]
        if not isinstance(at, str) or at in self.model.coords:
            return at
        if term := self._term_named(at):
            return term.dim
        if at not in self.model.named_vars:
            factors = dict.fromkeys(term.factor for term in self.formula.groups)
            raise SplitError(
                f"{at!r} does not name one grouping factor or group-specific term of the "
                f"formula. Choose from {listing(factors, 12)}."
            )
        return at

    def omits(self, var: Var) -> bool:
        if var in self.model.deterministics and var.name in self.formula.parameters:
            return True
        return self.omit_offsets and var.name.endswith("_offset")

    def result(self, idata: InferenceData) -> InferenceData:
        groups = groups_of(super().result(idata))
        factors_last = sorted(self.model.coords, key=lambda dim: dim.endswith("__factor_dim"))
        for name in ("posterior", POOL_ESS):
            order = [dim for dim in ("chain", "draw", *factors_last) if dim in groups[name].dims]
            groups[name] = groups[name].transpose(*order, ...)
        if "log_prior" in groups:  # Bambi takes the prior at the intercept that it reports
            for name in self.moved.keys() & groups["log_prior"].keys() & groups["posterior"].keys():
                intercept = groups["posterior"][name]
                [logp] = evaluate([pm.logp(self.model[name], intercept.values)], {})
                groups["log_prior"][name] = intercept.copy(data=logp)
        credit = {"modeling_interface": "bambi", "modeling_interface_version": version_of("bambi")}
        idata = inference_data({name: group.assign_attrs(credit) for name, group in groups.items()})
        self.backend.fit = True
        if self.include_response_params:  # an ordinal family's Deterministic is not what it reports
            self._predict(idata)
        return idata

    def _term_named(self, text: str) -> GroupTerm | None:
        """By its own name or its factor's, or else by a column that only one factor uses."""
        wanted = _squeezed(text).replace("/", ":")
        for term in self.formula.groups:
            if any(wanted in (name, f"({name})") for name in map(_squeezed, term.spellings)):
                return term
        users = {term.factor: term for term in self.formula.groups if text in term.columns}
        alone = [term for term in users.values() if len(term.columns) == 1]
        found = alone or list(users.values())
        return found[0] if len(found) == 1 else None


def _squeezed(text: str) -> str:
    return "".join(text.split())
