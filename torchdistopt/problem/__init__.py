"""What is minimised: losses, regularizers, sets and constraints. Nothing here knows a network."""
