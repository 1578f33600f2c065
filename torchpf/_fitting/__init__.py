"""Maximum likelihood.

`fit` is the entry, and keeps the best of its `starts`. `runs` has one run of an optimiser and the verdict on it, which
ends up in a `history`. `objective` is the loss, with `priors`, `pieces`, `forecasts` and `processes`, and `layout`
makes the parameters one vector. `search` minimises any loss of such a vector, by `lbfgs`, `curvature`, `newton` and
`plateaus`, which know nothing of models. `calls`, `compiling` and `isolation` serve the diagnostics too.
"""
