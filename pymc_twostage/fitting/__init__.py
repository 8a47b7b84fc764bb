"""Where the stages meet. ``stages`` is the algorithm, and the other modules are its steps."""
