"""Find h and Φ in plain JAX code. Nothing outside this package looks inside a jaxpr.

`graph` flattens the jaxpr while `spellings` gives each kink one form. `split` follows the result
back through linear operations to the outermost kinks, which `terms` turns into outer functions.
`sites` lists the kinks that are left, and `plan` picks the nested ones, which `tapped` evaluates.
For the rest, `activity` tells whether a point sits on one.
"""
