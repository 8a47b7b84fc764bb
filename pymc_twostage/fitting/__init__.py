"""Where the stages meet: rounds of stage 1 steered by pilot runs of stage 2, and the result."""
