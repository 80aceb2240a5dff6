"""Which brokers a replica uses, and how it learns of them."""
