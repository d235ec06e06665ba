"""Curves that follow a state through a subject's doses: compartments and differential equations.

These are C functions on raw memory, which `layout` describes.
"""
