"""The mathematics: problem, losses, generators and B-rex. No files and no printing."""
