"""From the data users hold to one checked array. Private."""
