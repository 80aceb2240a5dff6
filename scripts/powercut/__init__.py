"""Power cuts: a real daemon on storage that drops or tears whatever was not synced."""
