"""`SeparableEmulator`: a covariance that is a product over inputs and outputs (Bowman and Woods)."""
