"""What a result shows about itself, and how far its method can be trusted, as diagnostics."""
