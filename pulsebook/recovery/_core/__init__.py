"""What all methods share: the checked problem, Φ behind one interface, and least squares."""
