"""The one cost model. It reads no clock, so decisions repeat and all ranks agree on them."""
