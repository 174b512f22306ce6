"""From a modality to stored directions."""
