"""Files of bare matrices and vectors: Matrix Market, plain text and NumPy's."""
