"""What the filter learns of the user's functions before it runs: their degree, kinks and pulses.

`structure.py` draws conclusions from the operations that one function was recorded to do. `model.py` asks it the
questions that the solvers and families have about a model. `pulses.py` searches for short features by evaluating it.
"""
