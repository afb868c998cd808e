"""The papers' experiments, run again. Each study is a module with `report() -> str`."""
