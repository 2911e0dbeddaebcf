"""Everything that a bound on models of whole terms rests on."""
