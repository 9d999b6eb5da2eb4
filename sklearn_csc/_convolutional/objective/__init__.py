"""Coding problems, and the losses and penalties of which they are made."""
