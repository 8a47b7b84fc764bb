"""What ``sample`` asks of the package that a model comes from, and PyMC's own answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pymc as pm

from pymc_twostage.compat import InferenceData
from pymc_twostage.fitting.request import Request, request
from pymc_twostage.plan import Plan


class Client:
    """A PyMC model, which needs no translation."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.initvals: Mapping[str, Any] = {}

    def take_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Note the arguments of the package's own sampling method, and return the others."""
        return dict(given)

    def level(self, at: Any) -> Any:
        """``split=`` in the names of the PyMC model."""
        return at

    def request(
        self,
        plan: Plan,
        var_names: Sequence[str] | None,
        options: Mapping[str, Any] | None,
        count: int,
        streamed: bool,
    ) -> Request:
        """What the result is to hold."""
        return request(plan, var_names, options, count, streamed)

    def result(self, idata: InferenceData) -> InferenceData:
        """The result as the package's own sampling method would return it."""
        return idata


@dataclass(frozen=True, eq=False, repr=False)
class ClientPlan(Plan):
    """A plan that remembers its model's package, so that stage 2 alone gives the same result."""

    _client: Client = field(kw_only=True)


def with_client(plan: Plan, client: Client) -> Plan:
    if type(client) is Client:
        return plan
    parts = {part.name: getattr(plan, part.name) for part in fields(plan) if part.init}
    return ClientPlan(**parts, _client=client)


def client_of(plan: Plan) -> Client:
    return plan._client if isinstance(plan, ClientPlan) else Client(plan._model)
