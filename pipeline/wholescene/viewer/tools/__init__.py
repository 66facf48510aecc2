"""What the page can do on one scene, besides looking."""
