"""NUTS on a whole model, in coordinates in which its posterior is nearly a standard Normal.

Let a level of some factor have effects ``u = L z``, where ``z`` has the prior precision ``P`` and
the root ``L`` is a function of the hyperparameters. Suppose that the rest of the model adds about
``r'u - u'Hu / 2`` to the log density. With ``R R' = P + L'HL``, its ``z`` is then Gaussian, and
NUTS moves the noise ``e`` in the transport map

    z = R'^-1 (R^-1 L'r + e),    log Jacobian = -sum(log diag R).

The levels are made one after another, and ``r`` is linear in the effects of the earlier ones. A
coefficient is a level of one value with ``L = 1``. The density is the model's own, so any ``r``
and ``H >= 0`` give the same posterior, and ``H = 0`` is plain non-centring.

Each module imports only from those above it.

=================  ==========================================================================
``restating``      centred variables as standard ones, and covariances by sds and correlations
``roots``          ``L`` for each variable, read off the graph
``scales``         the roots that are taken, and their hyperparameters
``whole_model``    the model's density over one vector
``order``          the factors, found by probing the gradient, and the order of their levels
``quadratic``      the Gaussian that the gradient suggests around a point
``kernel``         the map and its adjoint, compiled once per installation
``transport``      the density in the new coordinates
``approximation``  the rounds that fit the map, and a start for each chain
``sampling``       all of that in turn, for one joint density
``method``         the same for the user's model, or else PyMC's own steps
=================  ==========================================================================
"""
