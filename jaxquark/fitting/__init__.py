"""From a function to terms and coefficients: sampling, expansion, refit and verification."""
