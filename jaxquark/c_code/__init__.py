"""A table as the text of one C file. The `.c` files are its fixed parts, with NAME for its name."""
