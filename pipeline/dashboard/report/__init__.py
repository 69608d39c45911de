"""A report on some posts, as one HTML file that needs no script, font or picture."""
