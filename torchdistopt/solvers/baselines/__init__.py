"""The standard first-order methods, to compare with."""
