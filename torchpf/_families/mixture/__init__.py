"""Mixtures of Gaussians, whose components split where the model is curved over them, and merge back.

A function *bends* over a component by as much as a linear fit to it leaves over there (bending.py). A component that
it bends over is split into narrower *children* (splitting.py), each of which is filtered as a Gaussian. The children
are then merged to at most K (merging.py). rounds.py does this across an interval, jump.py at a jump, and stages.py or
quadratic.py at a reading. mixtures.py and components.py hold a batch's components, and family.py puts it all together.
"""
