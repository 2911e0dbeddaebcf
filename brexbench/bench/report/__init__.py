"""Tables, figures, the verdicts on the paper's claims, and the HTML page."""
