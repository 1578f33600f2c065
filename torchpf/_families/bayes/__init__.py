"""Bayes' rule for any likelihood, by quadrature."""
