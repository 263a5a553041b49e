"""The recurrences of the online heads.

`contract` explains their terms, `reference` has their parts in plain torch, and `cpu` runs them in
Numba, for one step or for many.
"""
