"""The paper's model, Δ ⊗ Ψ ⊗ Γ."""
