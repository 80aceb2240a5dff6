"""One running replica, as every handler sees it: its store, its signer and its peers."""
