"""Graphs of known shapes at nearly compiled speed, with no compilation per graph.

``replay`` runs a graph, by its ``rules``, on ``traced`` arrays whose elements are register numbers.
The ``recorder`` notes the instructions that this takes, and ``adjoints`` those of the gradient.
One ``machine`` runs them all.
"""

from pymc_twostage.graphs.tape.quick import quickened
from pymc_twostage.graphs.tape.tape import Tape
from pymc_twostage.graphs.tape.traced import Unsupported

__all__ = ["Tape", "Unsupported", "quickened"]
