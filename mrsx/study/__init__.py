"""Which files make which scans: folders, BIDS, manifests, catalogs and the store."""
