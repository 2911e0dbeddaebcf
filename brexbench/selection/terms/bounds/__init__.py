"""The code on which a certificate over terms depends: bounds on rank and loss that allow for rounding error."""
