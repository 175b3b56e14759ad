"""Tables of linear spectra, as they come.

`text` and `binary` give the `columns`; `statements` collects what a table says about itself, and
`verdict` judges that; `spectrum` picks the columns and makes P(k) of them.
"""
