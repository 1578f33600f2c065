"""The user's readings, times and inputs, checked and laid out as rows."""
