"""The automatic sampler: annealing finds the mass, and chains then share one learnt proposal."""
