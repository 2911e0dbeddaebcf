"""The B-rex penalty and the proximal methods that minimise with it.

"The paper", whose sections, propositions and theorems these modules cite, is Essafri, Calatroni and Soubies,
"Box-constrained ℓ0 Bregman-relaxations", arXiv:2503.15083. In its notation, J0(x) = F(Ax) + λ0·‖x‖₀ + (λ2/2)·‖x‖² is
the objective, β is the continuous penalty that replaces λ0·[x_j ≠ 0], and JΨ is the relaxed objective that results.
The "smooth part" of both objectives is the loss F(Ax) plus the ridge term.
"""
