"""Ultrafast semiconductor dynamics beyond mean field, by Neumann-Ulam random walks."""
