"""Meshes, spaces and the maps between their levels. Knows no operator."""
