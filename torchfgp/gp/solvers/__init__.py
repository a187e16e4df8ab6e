"""Means, variances and factors of Gaussian processes whose hyperparameters are given."""
