"""Find what a Python loop has written several times over.

Two expressions are alike if they differ only in their data and in which variables they read,
those having like priors. Like likelihoods are the iterations of a loop, and so are like pieces that
are joined or added up. Variables that stand in the same place in the iterations make a family.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import TypeVar

from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, MakeVector

from pymc_twostage.compat import SCATTERS, axis_argument
from pymc_twostage.graphs.walk import Var, made_by
from pymc_twostage.rewrite.canonical.rearranging import sources
from pymc_twostage.rewrite.joint import Joint, Term, Variable

Item = TypeVar("Item")


def graphs_of(term: Term) -> list[Var]:
    """The graphs by which terms are compared: a plain one's value and parameters, or the parts."""
    return [term.value, *term.params] if term.is_plain else term.parts


def is_own(op: Hashable) -> bool:
    """Whether the op runs the user's code, so that each iteration may have made its own."""
    module = type(op).__module__
    builtin = module.startswith(("pytensor.", "pymc.")) and not module.startswith("pymc.ode")
    return not builtin or isinstance(op, FromFunctionOp)


class LoopIterations:
    """The loops of a model. ``named`` are the names that the user split at.

    Likelihoods are alike only if they have the same variables among those that ``hub`` or more
    likelihoods read. This tells two likelihoods per group from twice as many groups.
    With ``hub=None`` the likelihoods stay apart, and only the loops within each are found.
    """

    def __init__(self, joint: Joint, named: Collection[str], hub: int | None) -> None:
        self.joint = joint
        self.env = joint.env
        self.named = named
        self.joins: dict[Var, list[Var]] = {}  # the like pieces of each joined array
        self.sums: dict[str, list[list[Var]]] = {}  # a term's parts, sorted into like ones
        self._codes: dict[Hashable, int] = {}
        self._signatures: dict[Var, int] = {}
        self._variables = {var.value: var for var in joint.variables.values()}
        self._family = {var: frozenset([var]) for var in joint.variables.values()}
        self._seen: set[tuple[Var, ...]] = set()
        for var in joint.variables.values():
            self._signatures[var.value] = self._code("itself")
            prior = self._of_term(joint.terms[var.name])
            self._signatures[var.value] = self._code((var.value.ndim, var.scale, prior))
        self.terms = [] if hub is None else self._like_terms(hub)
        self._find_families()

    @property
    def families(self) -> list[list[Variable]]:
        """The sets of like variables that the loop makes, with one for each iteration."""
        found = _classes(self.joint.variables.values(), self._family.__getitem__)
        return [family for family in found if len(family) > 1]

    @property
    def longest(self) -> int:
        """The greatest number of iterations."""
        sums = [parts for classes in self.sums.values() for parts in classes]
        return max(map(len, [*self.terms, *self.joins.values(), *sums]), default=0)

    def _code(self, key: Hashable) -> int:
        return self._codes.setdefault(key, len(self._codes))

    def _of_term(self, term: Term) -> Hashable:
        return term.kind, term.is_plain and term.family, *map(self._signature, graphs_of(term))

    def _signature(self, var: Var) -> int:
        """A number that like expressions share."""
        if var not in self._signatures:
            if self.env.is_data(var):
                key: Hashable = "data", getattr(var.type, "ndim", None)
            else:
                key = self._of_op(var.owner.op), var.index, *map(self._signature, var.owner.inputs)
            self._signatures[var] = self._code(key)
        return self._signatures[var]

    def _of_op(self, op: Hashable) -> Hashable:
        """Each iteration builds its own scan, so scans are compared by their steps."""
        if is_own(op):
            return type(op)
        if not isinstance(op, Scan):
            return op
        codes = {var: self._code(("input", n)) for n, var in enumerate(op.inner_inputs)}

        def inner(var: Var) -> int:
            if var not in codes:
                if var.owner is None:
                    codes[var] = self._code(("data", isinstance(var, Constant)))
                else:
                    own = var.owner.op
                    kind = self._of_op(own) if isinstance(own, Scan) else own
                    key = kind, var.index, *map(inner, var.owner.inputs)
                    codes[var] = self._code(key)
            return codes[var]

        return op.info, *map(inner, op.inner_outputs)

    def _like_terms(self, hub: int) -> list[list[Term]]:
        """The likelihoods that differ only in their data and their own variables, in classes."""
        above: dict[Var, frozenset[Var]] = {}
        for name, var in self.joint.variables.items():
            parents = self.env.reads(*self.joint.terms[name].roots)
            above[var.value] = parents.union([var.value], *(above.get(p, ()) for p in parents))
        terms = [term for term in self.joint.terms.values() if term.kind != "prior"]
        reached = {
            term: frozenset().union(*(above[var] for var in self.env.reads(*term.roots)))
            for term in terms
        }
        readers = Counter(var for found in reached.values() for var in found)
        hubs = {var for var, count in readers.items() if count >= hub}
        found = _classes(terms, lambda term: (self._of_term(term), reached[term] & hubs))
        return [like for like in found if len(like) > 1]

    def _find_families(self) -> None:
        """Walk like graphs side by side. Variables that meet in one place form a family."""
        joint = self.joint
        marked = [joint.variables[name] for name in self.named if name in joint.variables]
        for like in _classes(marked, self._with_parents):
            self._walk([var.value for var in like])
        for terms in self.terms:
            self._walk_terms(terms)
        merged = {term for like in self.terms for term in like}
        for term in joint.terms.values():
            if term.kind != "prior" and term not in merged:
                self._walk_alone(term)
        for name in self.named:
            if name in joint.outputs:
                self._walk([joint.outputs[name]])
        done: set[frozenset[Variable]] = set()
        while pending := [v for v in joint.variables.values() if self._family[v] not in done]:
            family = self._family[pending[-1]]  # children first, since they unite their parents
            done.add(family)
            self._walk_terms([joint.terms[v.name] for v in pending if v in family])

    def _with_parents(self, var: Variable) -> Hashable:
        parents = self.env.reads(*self.joint.terms[var.name].roots) - {var.value}
        return self._signature(var.value), parents

    def _walk_terms(self, like: Sequence[Term]) -> None:
        if len(like) == 1:
            for root in like[0].roots:
                self._walk([root])
            return
        for column in zip(*map(graphs_of, like), strict=True):
            self._walk(column)

    def _walk_alone(self, term: Term) -> None:
        classes = [] if term.rv is not None else _classes(term.parts, self._signature)
        if any(len(like) > 2 for like in classes):
            self.sums[term.name] = classes
            for like in classes:
                self._walk(like)
        else:
            self._walk_terms([term])

    def _walk(self, iterations: Sequence[Var]) -> None:
        """Go down like expressions in step, and unite the variables that are met together."""
        distinct = tuple(dict.fromkeys(iterations))
        first = distinct[0]
        if distinct in self._seen or self.env.is_data(first):
            return
        self._seen.add(distinct)
        if first.owner is None:
            family = frozenset().union(*{self._family[self._variables[v]] for v in distinct})
            self._family.update(dict.fromkeys(family, family))
        elif len(distinct) == 1 and (pieces := self._pieces(first)):
            self.joins[first] = pieces
            self._walk(pieces)
        else:
            for column in zip(*(var.owner.inputs for var in distinct), strict=True):
                self._walk(column)

    def _pieces(self, var: Var) -> list[Var]:
        """The like arrays that ``var`` joins, or assigns in turn to parts of a constant."""
        pieces: list[Var] = []
        rest = var
        while made_by(rest, SCATTERS) and sources(rest, self.env):
            rest, piece = sources(rest, self.env)
            pieces.insert(0, piece)
        if made_by(var, Join | MakeVector):
            pieces = sources(var, self.env)
            if len(self.named) < 2 and (inner := self._inner_pieces(pieces)):
                return inner
        elif not self.env.is_data(rest):
            return []
        pieces = [piece for piece in pieces if not self.env.is_data(piece)]
        if len(set(pieces)) < 2 or len(set(map(self._signature, pieces))) > 1:
            return []
        # A pair is more often two parameters side by side than a loop.
        lengthwise = (
            made_by(var, Join) and self.env.shape(pieces[0])[axis_argument(var.owner)[0]] > 1
        )
        return pieces if len(pieces) > 2 or lengthwise or len(self.named) == 2 else []

    def _inner_pieces(self, pieces: Sequence[Var]) -> list[Var]:
        """The like pieces of these pieces, if a longer loop runs inside the one that made them.

        For each condition a model may join the subjects, and then join the conditions.
        """
        inner = [self._pieces(piece) if made_by(piece, Join) else [] for piece in pieces]
        flat = [piece for own in inner for piece in own]
        is_longer = bool(inner) and min(map(len, inner)) > len(pieces)
        return flat if is_longer and len(set(map(self._signature, flat))) == 1 else []


def _classes(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return list(found.values())
