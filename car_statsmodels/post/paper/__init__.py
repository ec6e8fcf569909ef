"""What follows a fit of the paper's model."""
