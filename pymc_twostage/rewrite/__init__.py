"""Model to blueprint: find the groups and each variable's role, and cut the density up."""
