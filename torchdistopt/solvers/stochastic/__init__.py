"""Methods that work from sampled gradients."""
