"""Layer 1: polynomials, triangular matrices, the SDP and quadrature. It knows nothing of filters."""
