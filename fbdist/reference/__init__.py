"""Other images of the same anatomy, and the registration that they share."""
