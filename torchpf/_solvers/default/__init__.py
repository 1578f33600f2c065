"""The default solver for a Gaussian, in which each sequence chooses its own methods and steps.

It integrates the same equations as the Gaussian family's flow, but in the mean and covariance (moments.py). solver.py
has the loop. A linear model takes one exact step (linear.py, transition.py). For any other, step_size.py plans each
trial step and judges it, and the trial is a Runge–Kutta step (explicit.py) or, where that would be unstable or
wasteful, an exponential one (exponential.py). If the model switches with the state, crossings.py finds where a step
crosses a switch, and saltation.py mends its gradient.
"""
