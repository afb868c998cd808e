"""The rows: how they are read, cut into blocks and passed over."""
