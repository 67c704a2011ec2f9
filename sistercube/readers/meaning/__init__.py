"""Which series is what, in which unit, and which of its values are missing."""
