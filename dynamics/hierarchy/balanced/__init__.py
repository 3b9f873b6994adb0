"""The rule in balanced modes, cut by the weight of each operator instead of by its tier."""
