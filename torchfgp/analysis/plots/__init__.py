"""matplotlib plots. They are used through `torchfgp.analysis`, which imports them when they are first needed."""
