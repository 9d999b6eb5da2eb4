"""Starting, updating and repairing atoms."""
