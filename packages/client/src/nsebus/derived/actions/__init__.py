"""`actions`: corporate actions, each with the factor that makes earlier prices comparable with later ones."""
