"""`LocalSVDEmulator`: a basis and a model for each query (Zhang, Lin and Ranjan)."""
