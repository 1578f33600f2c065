"""The numerical tools that the filters are built from. Nothing here knows of filters.

- Matrices: `linalg` works on small batches, `frame` whitens by a mean and covariance, and `triangle` packs the factor.
- Expectations: `quadrature` and `sparse` hold the public rules under a normal, and `nodes` those for other densities.
- Polynomials: `monomials` maps Gram matrices to coefficients, and `projection` finds the nearest sum of squares.
- `grouping` clusters a mixture's components, and `tables` keeps constants in the data's dtype and on its device.
"""
