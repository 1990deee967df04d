"""The component model, Σ_c Δ_c ⊗ Ψ_c ⊗ a_c a_cᵀ."""
