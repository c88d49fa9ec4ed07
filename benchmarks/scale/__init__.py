"""Large problems: growth with size, and several ranks."""
