"""Paths and data drawn from a posterior or a prior."""
