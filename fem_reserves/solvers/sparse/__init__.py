"""A sparse direct solver for one pattern that is factorised hundreds of times."""
