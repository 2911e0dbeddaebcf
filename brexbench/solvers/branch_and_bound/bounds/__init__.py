"""Everything that a bound rests on, and nothing else. docs/theory/certificates.md derives each inference made here."""
