"""Declared plants: their equations, simulators and known-model optima."""
