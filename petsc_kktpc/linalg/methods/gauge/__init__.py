"""Curl-curl with a gauge: its discrete gradient, and multigrid on its edges."""
