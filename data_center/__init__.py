"""The data center: it has the whole catalog, absorbs the losses and seeds the copies."""
