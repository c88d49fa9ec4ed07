"""The methods, one class in each file, and the mathematics that they and the other PCs build."""
