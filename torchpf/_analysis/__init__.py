"""What the filter learns of the user's functions before it runs: their degree, kinks and pulses."""
