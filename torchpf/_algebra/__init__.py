"""Small matrices, monomials, quadrature and the SDP. It knows nothing of filters."""
