"""An origin's open catalog: looking contents up, passing them through, and purging them."""
