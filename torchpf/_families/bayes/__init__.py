"""Bayes' rule for any likelihood, by quadrature. `update.bayes_update` is the entry point, and works in four steps.

1. `ridges` looks for peaks of the likelihood that could fall between the nodes. It finds them as zeros of the sensor's
   `residuals`. In several dimensions such a zero set is a surface, and the peak along it is called a ridge.
2. `update` moves one set of nodes from the prior onto the posterior by tempering. A smooth posterior needs no more.
3. `refinement` integrates the other batch elements again, along many lines that cross the ridges.
4. `panels` does each line's integral by adaptive Gauss–Legendre quadrature.

For example, y = x₁² + x₂² read with Laplace noise of scale 0.001 has the residual y − x₁² − x₂². Its ridge is a circle,
far thinner than the nodes' spacing. Lines along x₁ cross it twice but graze its top and bottom, so lines along x₂ take
over there. On each line, the panels shrink towards the two crossings.

For a normal prior, `lines` and `propagation` are a faster way that compiles, if each channel reads one direction.

`target` holds the integrand. Nodes are chosen without gradients: only the final sums over them are differentiated.
`points` mends that gradient for a state that is known exactly.
"""
