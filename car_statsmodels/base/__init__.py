"""What all models and all results share. Private."""
