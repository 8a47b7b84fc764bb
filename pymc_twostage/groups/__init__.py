"""A group's likelihood with its own variables integrated out: loo, influence, predict, update."""
