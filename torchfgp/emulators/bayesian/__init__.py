"""`BayesianEmulator`: hyperparameters that are sampled, with a Gaussian process for each weight."""
