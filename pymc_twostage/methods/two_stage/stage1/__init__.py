"""Blueprint to pools: compile once, then sample every group."""
