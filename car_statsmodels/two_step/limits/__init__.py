"""Values under a detection limit."""
