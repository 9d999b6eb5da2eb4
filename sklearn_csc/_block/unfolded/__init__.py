"""The unfolded networks of Hauffen, Jung and Mücke, and their training."""
