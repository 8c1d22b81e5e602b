"""The one loop, its results, and a file for each method."""
