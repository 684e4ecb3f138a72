"""What λ rests on: refits that each drop one assumption, and the interval that spans them all."""
