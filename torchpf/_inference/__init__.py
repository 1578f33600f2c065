"""The driver, the filters as modules, and what they return.

A `Filter` (filter.py) turns its arguments into a `Call` (call.py). That runs the driver (driver.py), deals with
sequences that fail (failures.py), and builds the output. module.py and heads.py are the two filters, and
projection.py and heads_call.py their calls.
"""
