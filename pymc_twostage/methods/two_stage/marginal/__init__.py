"""The model with its groups integrated out: the first estimate of the common variables."""
