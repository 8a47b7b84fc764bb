"""Groups with discrete variables or without a gradient, sampled by PyMC's compound steps."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.compound import CompoundStep

from pymc_twostage.compat import default_steps, set_nuts, start_chain
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.stage1.exact_nuts import Chain
from pymc_twostage.rewrite.group_model import GroupModel
from pymc_twostage.samplers.nutpie_chain import ChainSettings
from pymc_twostage.samplers.priors import student_t


class CompoundSampler:
    """One PyMC model and its steps, reused for every group whose variables have these shapes."""

    def __init__(self, block: BlockDensity) -> None:
        self.group = GroupModel(block.density.template, self._values(block))
        self.prior = [pytensor.shared(value) for value in self._prior(block)]
        self.lock = threading.Lock()
        model = self.group.model
        self.names = [
            model.rvs_to_values[model[variable.name]].name for variable in block.variables
        ]
        split = [
            variable for variable in block.variables if variable.split and not variable.discrete
        ]
        if split:
            raws = {variable.raw: self.group.bind(variable.forward) for variable in split}
            centre, whitener, power, used = self.prior
            offset = pt.concatenate([raw.ravel() for raw in raws.values()]) - centre
            logp = student_t(pt.log)((whitener * offset).sum(axis=1), power)[0].sum()
            replaced = [p.jacobian for p in split] + [p.working_prior for p in split]
            self.group.bound |= raws
            logp -= sum(self.group.bind(graph).sum() for graph in replaced if graph is not None)
            pm.Potential("working_prior", used * logp, model=model)
        self.step = CompoundStep(default_steps(model, self._point(block, block.start)))

    @staticmethod
    def _values(block: BlockDensity) -> dict[Var, Array]:
        template = block.density.template
        return dict(zip([*template.shared, *template.slots], block.fixed(), strict=True))

    @staticmethod
    def _prior(block: BlockDensity) -> list[Array]:
        prior = block.working
        return [prior.centre[0], prior.whitener[0], prior.power[0], np.array(1 - block.keep[0])]

    def _point(self, block: BlockDensity, x: Array) -> dict[str, Array]:
        dtypes = {var.name: var.dtype for var in self.group.model.value_vars}
        return {
            name: np.asarray(raw[0] if variable.regular else raw, dtypes[name])
            for name, variable, raw in zip(
                self.names, block.variables, block.unpack(x), strict=False
            )
        }

    def run(
        self, block: BlockDensity, rng: np.random.Generator, run: ChainSettings, maxdepth: int
    ) -> Chain:
        """One chain of a block of one group, with draws ``[draw, place in the block's vector]``.

        The model is shared, so this holds the lock and leaves the steps untuned.
        """
        tune, draws = run.tune, run.draws
        [mine] = block.split
        x, trace, diverging = block.start.copy(), [], []
        x[mine] += rng.uniform(-1, 1, len(mine))
        with self.lock:
            self.group.load(self._values(block))
            for holder, value in zip(self.prior, self._prior(block), strict=True):
                holder.set_value(value)
            point, fresh = self._point(block, x), self.step.sampling_state
            set_nuts(self.step, run.target_accept, maxdepth)
            start_chain(self.step, rng, tune, draws)
            for n in range(tune + draws):
                if run.cancelled.is_set():
                    raise CancelledError
                if n == tune:
                    self.step.stop_tuning()
                point, stats = self.step.step(point)
                trace.append(
                    np.concatenate([*(np.ravel(point[k]) for k in self.names), block.anchor])
                )
                diverging.append([any(stat.get("diverging") for stat in stats)])
            self.step.sampling_state = fresh
        return Chain(np.array(trace[tune:]), np.array(diverging[tune:]))
