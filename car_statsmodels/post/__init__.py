"""What follows a fit: reports, tests, curves and plots. Private."""
