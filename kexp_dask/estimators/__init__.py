"""The scikit-learn face: parameters, their validation, and fitted attributes."""
