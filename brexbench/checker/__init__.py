"""A checker of brexbench's proof files, written from docs/proof-format.md. It needs only NumPy and SciPy.

It imports nothing from outside this folder, and runs from a copy of it as `python checker PROOF`. In reading order:

    checking     from a file to a verdict
    blocks       the file's framing
    problem      the data and a model's loss, with `losses` and `rounding`
    goal         a model's value, and V
    design       centring; D and c of a point, with their margins
    relaxation   gains, the lent diagonal and the box
    tree         the inferences, on the `nodes` and `steps`
    terms        in place of those two for whole terms, with `relations` and `pulls`
    verdict      the words, which `command` prints
"""
