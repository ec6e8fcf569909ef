"""From a formula's text to design columns, for any model."""
