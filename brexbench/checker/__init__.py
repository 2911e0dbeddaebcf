"""A checker of brexbench's proof files, written from docs/formats/proof-format.md. It needs only NumPy and SciPy.

It imports nothing from outside this folder, and runs from a copy of it as `python checker PROOF`. In reading order:

    checking     from a file to a verdict
    blocks       the file's framing
    rounding     the rules from which each margin is derived
    problem      the data and a model's loss, with `losses`
    goal         a model's value, and V
    design       centring; D and c of a point, with their margins
    exact        columns as fractions, for relations among them
    verdict      the status and the words, with the problem's `statement`. `command` prints them

    columns/     single columns: the inferences of `tree`, on `nodes` and `steps`, with the gains of `relaxation`,
                 in the `bases` that dependent columns need
    terms/       whole terms: `tree`, with `relations` and `tilts`. Skip it unless the verdict speaks of terms
"""
