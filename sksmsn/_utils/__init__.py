"""Threads, progress, messages and argument checks."""
