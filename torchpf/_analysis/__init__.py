"""What the filter learns of the user's functions before it runs: their degree, kinks and pulses.

`structure.py` draws conclusions from the operations that one function was recorded to do. `model.py` asks it the
questions that the solvers and families have about a model. `switches.py` finds where a function can jump.

`pulses.py` cuts the timeline at whatever the model does in time. `signals.py` watches the values that a function makes
from time, and `features.py` searches those; `grid.py` searches a function that cannot be watched. `crossings.py` gives
each switch that was found its gradient.
`distributions.py` proves which directions a sensor reads, from the splits that `predictors.py` proposes.
"""
