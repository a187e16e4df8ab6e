"""Small neural networks as the prior mean of the Gaussian processes."""
