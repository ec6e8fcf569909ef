"""The paper's model. It imports two_step, and never the reverse. Private."""
