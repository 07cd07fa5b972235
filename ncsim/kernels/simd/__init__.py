"""Lanes, tiles, linear algebra, compiling and threads: nothing about radio."""
