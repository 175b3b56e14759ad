"""The linear spectrum that a run starts from, and tables of it as they come.

`files` reads a table's columns. `statements` collects what the table says about itself, and
`header` draws the conclusions. `table` picks the columns and makes P(k), which `linear` normalises.
"""
