"""Ways to estimate the scales and nuggets of Gaussian processes."""
