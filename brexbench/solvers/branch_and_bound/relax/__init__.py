"""Finding a good dual point. A fault here can weaken a bound, as `bounds` allows for whatever point it is given."""
