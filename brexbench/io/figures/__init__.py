"""What every figure needs: fonts, labels that fit, and saving as PNG and PDF."""
