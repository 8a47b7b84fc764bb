"""Common likelihoods in cheap forms, which stage 1 and the sweeps share."""
