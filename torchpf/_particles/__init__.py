"""Sampled paths of the model, and the likelihood by particles, which needs none of the filter's approximations.

| File | Job |
|---|---|
| `schemes.py` | One step of the SDE, as a function of the state and of standard normal noise. |
| `paths.py` | Chooses the steps across an interval. `simulate` and the particles both use it. |
| `problem.py` | Binds a filter's model to the rows of its data, and draws from its prior. |
| `history.py` | Keeps the particles' noise, so that their paths can be run again with other noise. |
| `smc.py` | The particle filter, with tempering and Metropolis moves. |
| `verdict.py` | Compares its result with the filter's. |
| `check.py` | `torchpf.check`. |
| `closing.py`, `budget.py` | The short check with which `fit` and `summary` end, and the limit on its work. |
"""
