"""The analytic model: rates and replica counts in, loss rates out."""
