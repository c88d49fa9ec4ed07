"""What the formats share: opening and writing files, and reading text."""
