"""The linear spectrum that a run starts from, and tables of it as they come.

`text` and `binary` give a table's `columns`. `statements` collects what it says about itself, and
`header` draws the conclusions. `table` picks the columns and makes P(k), which `linear` normalises.
"""
