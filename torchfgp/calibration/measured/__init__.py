"""Reading measurements: bare arrays, control inputs, and tables and fields by their labels."""
