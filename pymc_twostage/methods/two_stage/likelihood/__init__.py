"""A group's log-likelihood by the cheapest way that is right."""
