"""Physics: each system turns its constants into matrices."""
