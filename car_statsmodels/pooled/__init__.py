"""The checks and the summary of fits pooled over imputations. Private."""
