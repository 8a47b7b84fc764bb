"""What a worker does with one block of groups."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_twostage.compat import nutpie_low_rank
from pymc_twostage.data.streaming import Streamed
from pymc_twostage.graphs.digest import digest
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.density import BlockDensity, Density, Tailored
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.pools.pool import Pool, Record
from pymc_twostage.rewrite.template import BlockData, Template
from pymc_twostage.shared import derivatives
from pymc_twostage.stage1.discrete import CompoundSampler
from pymc_twostage.stage1.nuts import Chain, run_chain
from pymc_twostage.stage1.start import Start, survey

OWN_ROWS = f"pymc {pm.__version__}, pytensor {pytensor.__version__}"


class Verdict(Enum):
    """Why a group comes back without a pool."""

    IMPROPER = auto()
    POSTPONED = auto()  # its block had trouble that may not be its own
    UNCHANGED = auto()


@dataclass(frozen=True)
class Job:
    """``arrays`` fills the template's slots. Without it the worker loads the one group itself."""

    groups: Sequence[int]
    labels: Sequence[Hashable]
    arrays: list[Array] | None
    priors: Sequence[Tailored | None]
    anchor: Array
    seed: Any = None
    draws: int = 0
    tune: int | None = None
    chains: int = 1
    target_accept: float = 0.8
    verify: bool = False
    unless: str = ""  # the fingerprint of a pool that is already there
    members: Sequence["Job"] = ()  # each group alone, to expand in the shared parameters


def fingerprint(template: Template, data: BlockData) -> str:
    """Equal for two groups exactly when their stage 1 posteriors under a flat prior are."""
    return digest([template.digest, *(data[slot] for slot in template.density_slots)])


class Worker:
    """The part of a run that is the same for all groups, sent to each process once."""

    def __init__(self, density: Density, source: Streamed | None) -> None:
        self.density, self.source, self.template = density, source, density.template
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self._compound: dict[Any, CompoundSampler] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Worker, (self.density, self.source)

    def _block(self, job: Job) -> BlockDensity:
        if job.arrays is None:
            assert self.source is not None
            data = self.source.load(job.groups[0], job.labels[0])
        else:
            data = dict(zip(self.template.slots, job.arrays, strict=True))
        return BlockDensity(self.density, data, job.priors, job.anchor)

    def sample(self, job: Job) -> Sequence[Pool | Verdict]:
        block, rng = self._block(job), np.random.default_rng(job.seed)
        mark = fingerprint(self.template, block.data) if self.source else ""
        if mark and mark == job.unless:
            return [Verdict.UNCHANGED]
        [rows] = evaluate([self.template.rows], block.data)
        if self.density.discrete:  # other values of these may leave a flat direction
            flat = [p for p in block.pieces if p.split and p.working_prior is None]
            if flat and job.priors[0] is None:
                return [Verdict.IMPROPER]
            chains = [self._compound_chain(block, job, rng) for _ in range(job.chains)]
        else:
            start = survey(block, rows, rng)
            if not start.proper.all():
                return [Verdict.POSTPONED if ok else Verdict.IMPROPER for ok in start.proper]
            if job.verify:
                self._verify(block, start, job, rng)
            try:
                chains = [self._nuts_chain(block, start, job, n, rng) for n in range(job.chains)]
            except RuntimeError:  # nutpie found no starting point
                if block.size == 1:
                    raise
                return [Verdict.POSTPONED] * block.size
        alone = [self._block(member) for member in job.members] or [block]
        return self._pools(block, alone, chains, rows, mark)

    def _compound_chain(self, block: BlockDensity, job: Job, rng: np.random.Generator) -> Chain:
        with self._lock:
            if (key := tuple(block.shapes)) not in self._compound:
                self._compound[key] = CompoundSampler(block)
        tune = 300 if job.tune is None else job.tune
        return self._compound[key].run(block, rng.spawn(1)[0], tune, job.draws, self.cancelled)

    def _nuts_chain(self, block: BlockDensity, start: Start, job: Job, n: int, rng: Any) -> Chain:
        return run_chain(
            block, start.frame, partial(start.point, n, block.length), block.length, self.cancelled,
            draws=job.draws,
            tune=job.tune or (150 if start.complete else 400),
            target_accept=job.target_accept,
            maxdepth=10 if block.size == 1 else 7,
            seed=int(rng.integers(2**63)),
        )  # fmt: skip

    def _verify(self, block: BlockDensity, start: Start, job: Job, rng: Any) -> None:
        steps = rng.uniform(-0.5, 0.5, (1, block.length))
        agrees = block.agrees(start.frame.origin, start.frame.positions(steps)[0])
        if not agrees.all():
            raise ValueError(
                f"The compiled density of group {job.labels[agrees.argmin()]!r} disagrees with "
                "PyMC's. Check that its observed values lie in the distribution's support; if "
                "they do, pass kernels=False and please report it."
            )

    def _pools(
        self,
        block: BlockDensity,
        alone: list[BlockDensity],
        chains: list[Chain],
        rows: Array,
        mark: str,
    ) -> list[Pool]:
        x, diverging = (np.array(part) for part in zip(*chains, strict=True))
        lead, flat = x.shape[:2], x.reshape(-1, x.shape[-1])
        r_hat, ess = mixing(x[..., : block.length])
        r_hat, ess = np.fmin(r_hat, 99), np.fmax(ess, 1)  # NaN comes from draws that overflowed
        raws = block.unpack(flat)[: len(block.pieces)]
        log_prior, lasting, jacobian, *values = self.density.describe(*raws, *block.fixed())
        if not block.keep.all():
            log_prior = np.where(block.keep, log_prior, block.tailored(flat)[0] - jacobian)
        log_prior = log_prior + lasting
        given = tuple(piece.name for piece in block.pieces if piece.working_prior is not None)
        continuous = block.mask([not piece.discrete for piece in block.pieces])
        pools = []
        for n, prior in enumerate(block.priors):
            mine = (block.owner == n) & continuous
            draws = {}
            for piece, value in zip(block.pieces, values, strict=True):
                own = value[:, n] if piece.regular else value[:, block.data[piece.owners] == n]
                draws[piece.name] = np.array(own).reshape(*lead, *own.shape[1:])
            record = Record(
                prior=prior.kind if prior else "given" if given else "flat",
                prior_of=given,
                centre=tuple(prior.centre.tolist()) if prior else (),
                scale=tuple(prior.scale.tolist()) if prior else (),
                freedom=tuple(prior.freedom.tolist()) if prior else (),
                rows=int(rows[n]),
                r_hat=float(r_hat[mine].max(initial=1.0)),
                ess=float(ess[mine].min(initial=len(flat))),
                fingerprint=mark,
                source="data" if self.source else OWN_ROWS,
            )
            density = (
                log_prior[:, n].reshape(lead).copy()
                if prior or given
                else np.broadcast_to(0.0, lead)
            )
            expansion = (
                derivatives.expand(alone[n], block.member(x, n)) if len(block.anchor) else None
            )
            pools.append(Pool(draws, density, diverging[..., n].copy(), record, expansion))
        return pools

    def first_anchor(self, job: Job, prior: Tailored) -> Array:
        """The shared parameters' medians in a short fit of this block alone."""
        block, rng = self._block(job), np.random.default_rng(job.seed)
        if self.density.discrete:
            return job.anchor
        start, size = survey(block, np.zeros(block.size), rng), len(block.start)
        block.tailor(np.arange(block.length, size), prior)
        chain = run_chain(
            block, start.frame, lambda rng: rng.uniform(-0.01, 0.01, size), size, self.cancelled,
            draws=50, tune=200, maxdepth=7, seed=int(rng.integers(2**63)), **nutpie_low_rank(),
        )  # fmt: skip
        return np.median(chain.draws[:, block.length :], axis=0)

    def true_change(self, job: Job, stored: list[Array], shear: list[Array], delta: Array) -> Array:
        return derivatives.true_change(self._block(job), stored, shear, delta)
