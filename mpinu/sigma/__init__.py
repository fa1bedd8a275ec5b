"""Private. The saddle point, the δΣ samples around it, and their observables."""
