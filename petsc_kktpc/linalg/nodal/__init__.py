"""The nodes of a mesh as a matrix shows them, and what works on their small dense blocks."""
