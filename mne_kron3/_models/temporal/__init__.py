"""The temporal factor Ψ, which every model uses."""
