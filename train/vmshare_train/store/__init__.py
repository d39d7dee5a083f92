"""Keys, files, the cache and the migration of old formats, and the process and terminal around them."""
