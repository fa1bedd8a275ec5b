"""Stationary states: the saddle point energy by energy, and δΣ sampled around it."""
