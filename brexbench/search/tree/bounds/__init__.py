"""Everything that a bound rests on, and nothing else. docs/certificates.md derives each inference made here."""
