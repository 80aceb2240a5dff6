"""Programs behind the scripts in this folder. They are not part of the package."""
