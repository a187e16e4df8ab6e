"""Driving a simulator: design, run, fit, suggest, and again."""
