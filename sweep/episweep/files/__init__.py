"""Reads what people save: text in any encoding, TOML documents, and tables."""
