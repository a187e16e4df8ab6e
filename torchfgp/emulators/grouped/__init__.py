"""`Emulator`, the default: outputs as weights on a basis, and a Gaussian process for each group of weights."""
