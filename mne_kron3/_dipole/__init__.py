"""Dipole fits over a window, by maximum likelihood under Ψ ⊗ Γ."""
