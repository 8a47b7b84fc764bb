"""Graphs of known shapes at nearly compiled speed, with no compilation per graph.

``rules`` replays a graph on ``traced`` arrays, whose elements are register numbers. ``recorder``
notes the instructions that this takes, and those of the gradient. One ``machine`` runs them all.
"""

from pymc_twostage.graphs.tape.tape import Tape, quickened
from pymc_twostage.graphs.tape.traced import Unsupported

__all__ = ["Tape", "Unsupported", "quickened"]
