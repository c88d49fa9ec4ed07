"""Check an answer against K itself, field by field, and iterate until it is right."""
