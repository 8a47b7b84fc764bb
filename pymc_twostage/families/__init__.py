"""Common likelihoods in cheap forms, which the methods share."""
