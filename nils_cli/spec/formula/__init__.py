"""Formulas: parsed into a graph, then evaluated, bounded and differentiated. No code is run."""
