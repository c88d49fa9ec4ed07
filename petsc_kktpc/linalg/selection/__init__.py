"""The one chooser: it plans by cost, reuses while that pays, and falls back when it must."""
