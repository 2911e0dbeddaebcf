"""The paper: Essafri, Calatroni and Soubies, "Box-constrained ℓ0 Bregman-relaxations", arXiv:2503.15083."""
