"""Populations: sequences that share a model, and each draw their own constants.

`module` is the entry, and `effects` has the constants' distribution. `conditional` runs the filter given values of the
effects, and all else is built on that. `modes` finds the peaks of each sequence's posterior, `proposal` spreads nodes
over them, and `integral` adds nodes until the marginal likelihood is known well enough. `anchors` lets those nodes
follow the parameters, but for `cliffs`, which gives the gradient, and lets a fit keep them in a `hold`. `output` has
the results, of which those at each step come from `stepwise` and `mixtures`. A `state` is the readings so far.
"""
