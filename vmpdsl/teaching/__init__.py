"""What `explain` gives, the page for stepping through a fit, and how specs look in notebooks and manuals."""
