"""Neumann-Ulam random walks: any matrix in, estimates out."""
