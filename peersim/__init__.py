"""peersim."""
