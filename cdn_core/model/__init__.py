"""The analytic model, which answers questions about a CDN without simulating it.

`losses` predicts the loss rates of a static placement, `placements` computes such placements, and
`bound` gives the byte offload that no policy can beat. docs/model.md defines the symbols.
"""
