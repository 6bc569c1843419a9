"""Inference of continuous templates and excitations."""
